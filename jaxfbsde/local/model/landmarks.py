"""The features that walls, dates and other components add to the model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...equation.dynamics import State
from ...equation.problem import Problem, terminal
from ...equation.toll import amount
from ...equation.tracing.analysis import reads, switches
from ...equation.tracing.snapshot import Traced
from ...equation.walls import Absorbing, Boundary
from ...results.format2 import outer_switches
from ...runtime.forms import by_form
from ..scaling import inverse

_LEAST_TIME = 1e-4  # of T: the time left at which the layer along a wall stops thinning
_LEAST_CLEARANCE = 0.05


def switches_in(format: int, fn: Traced) -> list:
    """Those that a model of this format has."""
    return outer_switches(fn) if format == 2 else switches(fn)


@by_form
def landmark_names(problem: Problem, format: int) -> tuple[str, ...]:
    """Those of this problem, in order."""
    return tuple(_landmarks(problem, format, None))


def landmarks(
    problem: Problem, format: int, wall_noise: Float[Array, " m"] | None, t: Scalar
) -> list[Callable]:
    """Each as a function of x."""
    return [lambda x, fn=fn: fn(t, x) for fn in _landmarks(problem, format, wall_noise).values()]


def _landmarks(
    problem: Problem, format: int, wall_noise: Float[Array, " m"] | None
) -> dict[str, Callable]:
    return _of_walls(problem, wall_noise) | _of_dates(problem, format) | _of_system(problem)


def _of_system(problem: Problem) -> dict[str, Callable]:
    """A component takes its shape from the others too."""
    if (system := problem.system) is None or system.size == 1:
        return {}
    return {"others": lambda t, x: jnp.sum(system.g(x).astype(x.dtype)) - terminal(problem, x)}


def _of_walls(problem: Problem, noise: Float[Array, " m"] | None) -> dict[str, Callable]:
    if (boundary := problem.boundary) is None:
        return {}

    def clear(t: Scalar, x: State) -> Scalar:
        return clearance(boundary, noise, jnp.maximum(problem.T - t, _LEAST_TIME * problem.T), x)

    if not isinstance(boundary, Absorbing):
        return {"clearance": clear}

    def excess(t: Scalar, x: State) -> Scalar:
        """u less the wall's value, if the paths that meet no wall stood still."""
        return clear(t, x) * (terminal(problem, x) - amount(boundary.value, t, x))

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


def _of_dates(problem: Problem, format: int) -> dict[str, Callable]:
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
        name: lambda t, x, fn=fn: fn(events.coming(t), x).astype(x.dtype)
        for name, fn in found.items()
    }


def _reads_x(fn: Callable, like: Traced) -> bool:
    return reads(lambda *args: fn(*args), *like.shapes)[1]
