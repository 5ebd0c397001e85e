"""The features that walls, dates and other components add to the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import amount
from ..dynamics.walls import Absorbing, Boundary
from ..equation.problem import Problem
from ..equation.system import components, payoffs
from ..scaling import inverse
from ..tracing.analysis import reads, switches
from ..tracing.snapshot import Traced

_LEAST_TIME = 1e-4  # of T: the time left at which the layer along a wall stops thinning
_LEAST_CLEARANCE = 0.05


def switches_in(format: int, fn: Any) -> list:
    """Those that a model has. Before format 3 only those at the top of a function counted."""
    if format < 3:
        return switches(fn, ("gt", "ge", "lt", "le", "max", "min"), nested=False)
    return switches(fn)


def landmarks(
    problem: Problem, format: int, own: Any, wall_noise: Float[Array, " walls"] | None
) -> dict[str, Callable]:
    """Each as a function of (t, x). `own` picks one component's entry from a vector."""
    return (
        _of_walls(problem, own, wall_noise)
        | _of_dates(problem, format, own)
        | _of_system(problem, own)
    )


def _of_system(problem: Problem, own: Callable) -> dict[str, Callable]:
    """A component takes its shape from the others too."""
    if components(problem) == 1:
        return {}
    return {"others": lambda t, x: jnp.sum(payoffs(problem, x)) - own(payoffs(problem, x))}


def _of_walls(
    problem: Problem, own: Callable, noise: Float[Array, " m"] | None
) -> dict[str, Callable]:
    if (boundary := problem.boundary) is None:
        return {}

    def clear(t: Scalar, x: State) -> Scalar:
        return clearance(boundary, noise, jnp.maximum(problem.T - t, _LEAST_TIME * problem.T), x)

    if not isinstance(boundary, Absorbing):
        return {"clearance": clear}

    def excess(t: Scalar, x: State) -> Scalar:
        """u less the wall's value, if the paths that meet no wall stood still."""
        return clear(t, x) * own(payoffs(problem, x) - amount(boundary.value, t, x))

    # A ridge that mixes the logarithm with x can learn a product.
    return {"clearance": lambda t, x: jnp.log(clear(t, x) + _LEAST_CLEARANCE), "excess": excess}


def clearance(boundary: Boundary, noise: Any, time: Scalar, x: State) -> Scalar:
    """The chance of meeting no wall in this time, if they were flat and there were no drift."""
    return _product(jax.lax.erf(boundary.depths(x) * inverse(noise * jnp.sqrt(2 * time))))


def _product(factors: Float[Array, " m"]) -> Scalar:
    """By logarithms, since JAX differentiates `jnp.prod` through a tree of slices."""
    if len(factors) == 1:
        return factors[0]
    return jnp.exp(jnp.sum(jnp.log(jnp.maximum(factors, 1e-6))))


def _of_dates(problem: Problem, format: int, own: Callable) -> dict[str, Callable]:
    """What is paid on the coming date, the edge of its ending, and g after its move."""
    if (events := problem.events) is None:
        return {}
    found: dict[str, Callable] = {}
    if isinstance(events.pay, Traced) and _reads_x(events.pay, events.pay):
        found["pay"] = events.pay
    for name, fn in (("trigger", events.ends), ("strike", events.pay)):
        if problem.d > 1 and isinstance(fn, Traced):
            sides = [side for side in switches_in(format, fn) if _reads_x(side, fn)]
            found |= {name: sides[0]} if sides else {}
    if (move := events.move) is not None and problem.d > 1:
        assert isinstance(problem.g, Traced)
        last = next(iter(switches_in(format, problem.g)), problem.g)
        found["moved"] = lambda t, x: last(move(t, x))
    return {
        name: lambda t, x, fn=fn: own(fn(events.coming(t), x).astype(x.dtype))
        for name, fn in found.items()
    }


def _reads_x(fn: Callable, like: Traced) -> bool:
    return reads(lambda *args: fn(*args), *like.shapes)[1]
