"""A control problem under one fixed control, which is linear. Each path may hold its own."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ...arguments.signatures import ARGUMENTS, specimens
from ...dynamics.diffusion import State
from ...markets.forward import apply, row_squares
from ...tracing.snapshot import composed
from ..problem import Problem, altered
from .hamiltonian import Control, coefficient
from .optimum import Vector


class _Coefficient(eqx.Module):
    fn: Any
    a: Vector

    def __call__(self, t: Scalar, x: State) -> Any:
        return self.fn(t, x, self.a)


class _Driver(eqx.Module):
    control: Control
    a: Vector

    def __call__(self, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
        return self.control.cost(t, x, self.a) - self.control.decay(t, x, y)


class _Step(eqx.Module):
    """Euler's, but in the logarithm of a price or a wealth, which must stay positive."""

    control: Control
    a: Vector

    def __call__(self, t: Scalar, x: State, dt: Scalar, dw: Array) -> State:
        control, sigma = self.control, coefficient(self.control.sigma, t, x, self.a)
        assert control.is_geometric is not None
        move = dt * control.drift(t, x, self.a) + apply(sigma, dw)
        gain = control.is_geometric.astype(x.dtype) / jnp.where(control.is_geometric, x, 1.0)
        growth = gain * move - dt * gain**2 * row_squares(sigma, x) / 2
        return jnp.where(control.is_geometric, x * jnp.exp(growth), x + move)


def holding(problem: Problem, a: Vector | None) -> Problem:
    """The problem whose μ, σ and f are those of this control. None leaves it as it is."""
    if a is None or (control := problem.control) is None:
        return problem
    q = int(problem.driving.sum())
    shapes = specimens(problem.x0, q, "t", "x", "y", "z")
    mu, sigma = (
        composed(name, _Coefficient(given, a), shapes[:2]) if callable(given) else given
        for name, given in (("mu", control.mu), ("sigma", control.sigma))
    )
    f = composed("running", _Driver(control, a), shapes)
    step = None
    if control.is_geometric is not None:
        step = composed("step", _Step(control, a), specimens(problem.x0, q, *ARGUMENTS["step"]))
    return altered(problem, f=f, mu=mu, sigma=sigma, step=step, auxiliary=None, q=q)
