"""The rules by which JAX differentiates y0: twice, in any mode, and no further."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ..equation.control.optimum import Vector
from ..equation.problem import Problem
from ..runtime.execution import numerics
from ..runtime.refusal import NoDerivative, moves, refuse_derivatives
from .sensitivity import Sensitivity

_THIRD = (
    "y0 has first and second derivatives only. For a third, take a finite difference of the "
    "second with one key."
)


def with_derivatives(problem: Problem, y0: Array, run: Sensitivity) -> Array:
    """y0, with the derivatives of u(0, x0) in the problem's parameters."""

    def of_component(y0: Scalar, number: Array) -> Scalar:
        return differentiable(
            jax.tree.leaves(problem), y0, dataclasses.replace(run, component=number)
        )

    if problem.equations is None:
        return of_component(y0, jnp.int32(0))
    return jax.vmap(of_component)(y0, jnp.arange(len(y0), dtype=jnp.int32))


@jax.custom_jvp
def differentiable(leaves: list[Array], y0: Scalar, run: Sensitivity) -> Scalar:
    """y0, with the derivatives of u(0, x0) in the leaves of the problem."""
    return y0


def _first(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
    leaves, y0, run = primals
    run = _also_moving(run, tangents[0])
    if not run.moving:
        return differentiable(*primals), tangents[1]
    # The factor gives a failed solve NaN derivatives.
    gradient = _gradient(leaves, run) * (1 + 0 * y0)
    return differentiable(*primals), jnp.sum(gradient * _direction(run, tangents[0]))


@jax.custom_jvp
def _gradient(leaves: list[Array], run: Sensitivity) -> Vector:
    with numerics():
        return jnp.mean(run.gradient(), axis=0)


def _second(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
    leaves, inner = primals
    run = _also_moving(inner, tangents[0])

    # A direction costs several passes, so a batch of them would hold too much at once.
    @jax.custom_batching.sequential_vmap
    def hessian_times(run: Sensitivity, direction: Vector) -> Vector:
        with numerics():
            return run.hessian_times(direction)

    # To be transposed, the product must be declared linear and symmetric, as a solver is.
    change = lax.custom_linear_solve(
        lambda vector: vector,
        _direction(run, tangents[0]),
        lambda _, direction: hessian_times(run, direction),
        symmetric=True,
    )
    return _gradient(refuse_derivatives(leaves, NoDerivative(_THIRD)), inner), inner.join(
        run.split(change)
    )


differentiable.defjvp(_first, symbolic_zeros=True)
_gradient.defjvp(_second, symbolic_zeros=True)


def _also_moving(run: Sensitivity, tangents: list[Any]) -> Sensitivity:
    moving = {i for i, tangent in enumerate(tangents) if moves(tangent)}
    if any(tangents[i].dtype.kind == "c" for i in moving):
        raise NoDerivative("y0 has derivatives in real parameters only: pass the two parts apart.")
    return dataclasses.replace(run, moving=tuple(sorted(moving.union(run.moving))))


def _direction(run: Sensitivity, tangents: list[Any]) -> Vector:
    dense = {i: tangents[i] for i in run.moving}
    return run.join({i: t if moves(t) else jnp.zeros(t.shape, t.dtype) for i, t in dense.items()})
