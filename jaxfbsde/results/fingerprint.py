"""How `load` knows a problem again."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import amount
from ..equation.control.hamiltonian import Hamiltonian
from ..equation.problem import Problem, obstacle
from ..equation.system import components, drivers, payoffs
from ..equation.traits import jump_sources
from ..runtime.execution import numerics


@numerics()
def fingerprint(problem: Problem) -> Array:
    """A few values of the problem's functions, by which `load` recognises them."""
    T, signs = problem.T, ((-1.0) ** (np.arange(problem.q) % 3 // 2)).astype(problem.T.dtype)
    x = problem.advance(T / 2, problem.x0, T / 2, jnp.sqrt(T) * signs)
    paid = [payoffs(problem, x)[0], payoffs(problem, 2 * problem.x0 - x)[0]]
    paid += [] if problem.obstacle is None else [obstacle(problem, T / 2, x)]
    y = payoffs(problem, problem.x0).at[0].set(paid[0])
    source = drivers(
        problem, T / 2, x, y, jnp.zeros((len(y), problem.q), y.dtype).at[0].set(signs)
    )[0]
    own = _of_incidents(problem, x, 0) + _of_system(problem, x) + _of_control(problem, x)
    return jnp.concatenate([problem.x0, x, jnp.stack([T, source, *paid]), *own])


def _of_system(problem: Problem, x: State) -> list[Array]:
    if problem.equations is None:
        return []
    y = payoffs(problem, x)
    ramp = jnp.cos(1 + jnp.arange(len(y) * problem.q, dtype=x.dtype)).reshape(len(y), -1)
    sources = [drivers(problem, problem.T / 2, x, y + sign * ramp[:, 0], ramp) for sign in (1, -1)]
    each = jax.vmap(functools.partial(_of_incidents, problem, x))(jnp.arange(len(y)))
    return [y, *sources, *map(jnp.ravel, each)]


def _of_control(problem: Problem, x: State) -> list[Array]:
    if (control := problem.control) is None:
        return []
    box, gradient = control.box, jnp.cos(1 + jnp.arange(len(x), dtype=x.dtype))
    H = Hamiltonian(control, problem.T / 2, x, gradient, jnp.outer(gradient, gradient))
    return [box.low, box.high, H(box.clip(box.centre + box.scale / 3))[None]]


def _of_incidents(problem: Problem, x: State, component: ArrayLike) -> list[Array]:
    """Values of the walls, the dates and the jumps, at x and at x0."""
    t, boundary, events, found = problem.T / 2, problem.boundary, problem.events, list[Any]()

    def own(values: Array) -> Scalar:
        return values[component] if values.ndim else values

    for point in (x, problem.x0):
        if boundary is not None:
            given = getattr(boundary, "value", None), getattr(boundary, "flux", None)
            found += [boundary.depths(point), jnp.asarray(given[0] is None)]
            found += [own(amount(part, t, point)) for part in given if part is not None]
        if events is not None:
            moved, outcome = events.passed(None, t, point)
            found += [events.times, moved, outcome.survival, own(outcome.gain)]
        for source in jump_sources(problem):
            found += [
                *source.draw(jnp.uint32([1, 2**30, 0]), t, point),
                own(source.valued(t, point, jnp.full(components(problem), t))),
            ]
    return [jnp.ravel(part).astype(x.dtype) for part in found]
