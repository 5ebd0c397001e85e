"""The derivative of y0 in x0, T and the parameters.

The fresh pass is insensitive, to first order, to the model that it corrects. So its derivative with
the model held fixed is the derivative of u, and the sweep never has to be differentiated.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ..execution import Execution, numerics
from ..noise import Seed, Stream, normals
from ..problem import Problem, driver_reads, terminal
from .features import both_ways, with_gradient
from .fresh import batch_size, extrapolation, level_nodes, plain_lanes, time_order
from .scaling import finite, inverse
from .scheme import Fitted
from .walk import Course, walk

_TAPE_NUMBERS = 2**23  # lanes × steps × dimensions that reverse mode holds at once
_JUMP_WIDTH = 0.15  # of the cloud's width; smoothing a jump this much biases its slope by about 1%


@eqx.filter_custom_jvp
def differentiable(
    problem: Problem, y0: Scalar, fitted: Fitted, seed: Seed, *, paths: int, execution: Execution
) -> Scalar:
    """y0, with the derivative of u(0, x0) in the leaves of the problem."""
    return y0


@differentiable.def_jvp
def _differentiate(
    primals: tuple, tangents: tuple, *, paths: int, execution: Execution
) -> tuple[Scalar, Scalar]:
    problem, y0, fitted, seed = primals
    leaves, tree = jax.tree.flatten(problem)
    # A leaf that does not move has the tangent None.
    each = tree.flatten_up_to(tangents[0])  # type: ignore[attr-defined]
    moves = {i: t for i, t in enumerate(each) if t is not None}
    chosen = list(moves)

    def with_parameters(parameters: list[Array]) -> Problem:
        changed = dict(zip(chosen, parameters, strict=True))
        return jax.tree.unflatten(tree, [changed.get(i, leaf) for i, leaf in enumerate(leaves)])

    parameters = _only_once([leaves[i] for i in chosen])
    with numerics():
        gradient = _gradient(with_parameters, parameters, fitted, seed, paths, execution)
    terms = zip(gradient, moves.values(), strict=True)
    # Adding 0·y0 gives a failed solve a NaN derivative.
    change = sum(jnp.sum((g.astype(y0.dtype) + 0 * y0) * t.astype(y0.dtype)) for g, t in terms)
    return y0, jnp.asarray(change, y0.dtype)


@jax.custom_jvp
def _only_once(parameters: list[Array]) -> list[Array]:
    return parameters


@_only_once.defjvp
def _refuse_second_derivatives(primals: tuple, tangents: tuple) -> Any:
    raise NotImplementedError(
        "solve has first derivatives only. For a second derivative, take a finite difference of "
        "jax.grad with one key."
    )


def _gradient(
    build: Callable,
    parameters: list[Array],
    fitted: Fitted,
    seed: Seed,
    paths: int,
    execution: Execution,
) -> list[Array]:
    """Differentiate one batch at a time, so that the tape does not grow with M."""
    frozen = fitted.model.basis.problem
    fitting = _TAPE_NUMBERS // (len(fitted.grid.times) * max(frozen.d, frozen.q))
    B = max(min(batch_size(frozen, paths, execution), fitting), 2)
    nodes = level_nodes(frozen, fitted.grid)
    # The added drift ∂f/∂z takes Euler steps. The value does not feel their error; its slope does.
    if time_order(frozen) == 1 or any(driver_reads(frozen, "z").values()):
        weight = extrapolation(frozen, nodes, order=1).weights[0]
        weights = jnp.stack([1 + weight, -weight])
    else:
        weights = jnp.ones(1, frozen.x0.dtype)

    def batch_sum(parameters: list[Array], level: Array, first: Array) -> Scalar:
        problem = build(parameters)
        grid = fitted.grid._replace(times=_moving_times(problem, fitted.grid.times))
        numbers = first + execution.particles(B)
        course = Course(problem, fitted.model, grid, seed, None)
        walked = walk(course, plain_lanes(problem, numbers), nodes[level])
        across = _across_jumps(frozen, fitted, seed, numbers, lax.stop_gradient(walked.end))
        values = walked.start + walked.lower.plain
        values += lax.stop_gradient(walked.end_discount) * jnp.sum(across * walked.end, axis=1)
        return weights[level] * jnp.sum(jnp.where(numbers < paths, values, 0.0)) / paths

    def add(total: list[Array], job: Array) -> tuple[list[Array], None]:
        return jax.tree.map(jnp.add, total, jax.grad(batch_sum)(parameters, job[0], job[1])), None

    jobs = [(level, first) for first in range(0, paths, B) for level in range(len(weights))]
    return lax.scan(add, jax.tree.map(jnp.zeros_like, parameters), jnp.array(jobs, jnp.int32))[0]


def _moving_times(problem: Problem, times: Array) -> Array:
    """The grid as a function of T and the exercise dates: it stretches between them."""
    dates = [] if problem.exercise_times is None else [problem.exercise_times]
    knots = jnp.concatenate([times[:1], *dates, problem.T[None]])
    still = lax.stop_gradient(knots)
    shift = jnp.interp(times, still, knots - still)
    return times + shift.at[-1].set(knots[-1] - still[-1])


def _across_jumps(problem: Problem, fitted: Fitted, seed: Seed, numbers: Array, x: Array) -> Array:
    """The part of ∇g that JAX does not see, from a central difference in a random direction."""
    width = _JUMP_WIDTH * inverse(fitted.model.slice(-2).frame.scaling.gain)
    signs = jnp.sign(normals(seed, Stream.JUMPS, numbers, 2, problem.d, x.dtype))

    def g(x: Array) -> Scalar:
        return terminal(problem, x)

    def unseen(x: Array, signs: Array) -> Array:
        values, gradients = jax.vmap(lambda dx: with_gradient(g, x + dx))(both_ways(width * signs))
        rise = values[0] - values[1] - jnp.sum(finite(gradients), axis=0) @ (width * signs)
        return finite(rise) / 2 * signs * inverse(width)

    return jnp.where(fitted.pilot.jumps, jax.vmap(unseen)(x, signs), 0.0)
