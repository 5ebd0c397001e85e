"""How `load` knows a problem again."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...equation.control.hamiltonian import Hamiltonian
from ...equation.dynamics import State
from ...equation.problem import Problem, driver, terminal
from ...equation.system import component, component_numbers, drivers
from ...equation.toll import amount
from ...equation.traits import jump_sources
from ...runtime.execution import numerics
from ...runtime.kernels import brief
from ..stopping import stopping_rules


@brief
@numerics()
def fingerprint(problem: Problem) -> Array:
    """A few values of the problem's functions, by which `load` recognises them."""
    T, signs = problem.T, (-1.0) ** (np.arange(problem.q) % 3 // 2)
    signs = signs.astype(T.dtype)
    x = problem.advance(T / 2, problem.x0, T / 2, jnp.sqrt(T) * signs)
    payoffs = [terminal(problem, x), terminal(problem, 2 * problem.x0 - x)]
    payoffs += [rule.payoff(T / 2, x) for rule in stopping_rules(problem)]
    source = driver(problem, T / 2, x, payoffs[0], jnp.asarray(signs))
    own = _of_incidents(problem, x) + _of_system(problem, x) + _of_control(problem, x)
    return jnp.concatenate([problem.x0, x, jnp.stack([T, source, *payoffs]), *own])


def _of_system(problem: Problem, x: State) -> list[Array]:
    if problem.system is None:
        return []
    numbers, y = component_numbers(problem), problem.system.g(x).astype(x.dtype)
    ramp = jnp.cos(1 + jnp.arange(len(y) * problem.q, dtype=x.dtype)).reshape(len(y), -1)
    sources = [drivers(problem, problem.T / 2, x, y + sign * ramp[:, 0], ramp) for sign in (1, -1)]
    each = jax.vmap(lambda i: _of_incidents(component(problem, i), x))(numbers)
    return [y, *sources, *map(jnp.ravel, each)]


def _of_control(problem: Problem, x: State) -> list[Array]:
    if (control := problem.control) is None:
        return []
    box, gradient = control.box, jnp.cos(1 + jnp.arange(len(x), dtype=x.dtype))
    H = Hamiltonian(control, problem.T / 2, x, gradient, jnp.outer(gradient, gradient))
    return [box.low, box.high, H(box.clip(box.centre + box.scale / 3))[None]]


def _of_incidents(problem: Problem, x: State) -> list[Array]:
    """Values of the walls, the dates and the jumps, at x and at x0."""
    t, boundary, events, found = problem.T / 2, problem.boundary, problem.events, list[Any]()
    for point in (x, problem.x0):
        if boundary is not None:
            given = getattr(boundary, "value", None), getattr(boundary, "flux", None)
            found += [boundary.depths(point), jnp.asarray(given[0] is None)]
            found += [amount(part, t, point) for part in given if part is not None]
        if events is not None:
            moved, toll = events.passed(None, t, point)
            found += [events.times, moved, toll.odds, toll.gain]
        for source in jump_sources(problem):
            found += [*source.draw(jnp.uint32([1, 2**30, 0]), t, point), source.valued(t, point, t)]
    return [jnp.ravel(part).astype(x.dtype) for part in found]
