"""The typical control and its scale, from which the particles and every search set out.

A bound says where a control may not go, and nothing of where it will. So a slack one plays no part.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Scalar

from ..forward import apply
from ..problem import Problem, State, terminal
from ..toll import amount
from ..walls import Absorbing
from .hamiltonian import Control, coefficient
from .optimum import Box, Vector

_TYPICAL = 0.5  # the size of a control of which nothing is known
_DISTANCES = np.geomspace(1e-4, 1e6, 48)  # from the bound, of the steady controls that are tried
_PATHS, _STEPS = 16, 16


def centred_box(problem: Problem, control: Control, is_one_sided: bool) -> Box:
    """About zero, if that lies inside; and otherwise about the best steady control."""
    low, high = control.box[:2]
    lower, upper = lax.stop_gradient((low, high))
    nearest = jnp.clip(0.0, lower, upper)
    way = (nearest == lower).astype(low.dtype) - (nearest == upper).astype(low.dtype)
    room = jnp.where(nearest == 0, _TYPICAL, jnp.abs(nearest))
    if is_one_sided:
        distances = jnp.asarray(_DISTANCES, low.dtype)
        tried = jnp.clip(nearest[None] + distances[:, None] * way[None], lower, upper)
        costs = jax.vmap(lambda a: _steady_cost(*lax.stop_gradient((problem, control)), a))(tried)
        best = jnp.argmin(jnp.where(jnp.isnan(costs), jnp.inf, costs))
        is_found = (best < len(distances) - 1) & (way != 0)
        room = jnp.where(is_found, jnp.maximum(room, distances[best]), room)
    scale = jnp.minimum(room, (upper - lower) / 2)
    return Box(low, high, nearest + way * scale, jnp.where(scale > 0, scale, _TYPICAL))


def _steady_cost(problem: Problem, control: Control, a: Vector) -> Scalar:
    """Roughly, with the sign that makes less better. The paths meet no date and no jump."""
    dt, wall = problem.T / _STEPS, problem.boundary
    noise = np.random.RandomState(0).standard_normal((_PATHS // 2, _STEPS, problem.q))

    def step(state: tuple[State, Scalar], row: tuple) -> tuple[tuple, Scalar]:
        (x, weight), (t, dw) = state, row
        cost = weight * dt * control.cost(t, x, a)
        end = x + dt * control.drift(t, x, a) + apply(coefficient(control.sigma, t, x, a), dw)
        weight *= jnp.exp(-dt * control.decay(t, x, jnp.ones_like(t)))
        is_inside = True if wall is None else wall.holds(end)
        if isinstance(wall, Absorbing):
            cost += jnp.where(is_inside, 0.0, weight * amount(wall.value, t, end))
            weight = jnp.where(is_inside, weight, 0.0)
        return (jnp.where(is_inside, end, x), weight), cost

    def path(noise: jax.Array) -> Scalar:
        times = dt * (jnp.arange(_STEPS, dtype=dt.dtype) + 0.5)
        start = problem.x0, jnp.ones_like(dt)
        (x, weight), costs = lax.scan(step, start, (times, jnp.sqrt(dt) * noise))
        return jnp.sum(costs) + weight * terminal(problem, x)

    return control.sign * jnp.mean(jax.vmap(path)(np.concatenate([noise, -noise], dtype=dt.dtype)))
