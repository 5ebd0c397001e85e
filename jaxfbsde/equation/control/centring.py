"""The typical control and its scale, from which the particles and every search set out.

A bound says where a control may not go, and nothing of where it will. So a slack one plays no part.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Scalar

from ...dynamics.diffusion import State
from ...dynamics.outcome import amount
from ...dynamics.walls import Absorbing
from ...markets.forward import apply
from ..problem import Problem, terminal
from .hamiltonian import Control, coefficient
from .optimum import Box, Vector

_TYPICAL = 0.5  # the size of a control of which nothing is known
# The steady controls that are tried, by their distance from the one nearest to zero; and then the
# factors on the best of those.
_DISTANCES = np.append(0, np.outer(np.geomspace(1e-4, 1e6, 34), [1, -1]))
_FINER = np.geomspace(1 / 2, 2, len(_DISTANCES))
_PATHS, _STEPS = 8, 16
_CLEAR = 3.0  # deviations of one path's cost


def centred_box(problem: Problem, control: Control) -> Box:
    """About the best steady control, but clear of a bound that keeps out zero."""
    low, high = control.box[:2]
    problem, control, lower, upper = lax.stop_gradient((problem, control, low, high))
    nearest = jnp.clip(0.0, lower, upper)
    way, is_inside = jnp.where(nearest == upper, -1, 1).astype(low.dtype), (lower < 0) & (upper > 0)

    def steady(distance: Scalar) -> Vector:
        return jnp.clip(nearest + distance * way, lower, upper)

    def improved(factor: Scalar, tried: Array) -> tuple[Scalar, tuple]:
        costs = jax.vmap(lambda s: _steady_costs(problem, control, steady(s)))(factor * tried)
        means = jnp.nan_to_num(jnp.mean(costs, axis=1), nan=jnp.inf, neginf=jnp.inf)
        best = jnp.argmin(means)
        return factor * tried[best], (means[0], means[best] + _CLEAR * jnp.std(costs[best]))

    rounds = jnp.asarray(np.stack([_DISTANCES, _FINER]), low.dtype)
    best, (plain, found) = lax.scan(improved, jnp.ones((), low.dtype), rounds)
    best = jnp.where(jnp.abs(best) < float(_DISTANCES.max()) / 2, best, 0.0)  # or it has no optimum
    # A steady control leads paths ever farther off, so zero is left only for a clear gain. And a
    # control of the noise gets a better guess there than so few paths can make.
    stays = is_inside & (control.form.moves_noise | ~(found[-1] < plain[0]))
    room = jnp.where(nearest == 0, _TYPICAL, jnp.abs(nearest))
    chosen = jnp.where(stays, nearest, steady(best))
    scale = jnp.minimum(jnp.maximum(room, jnp.abs(chosen - nearest)), (upper - lower) / 2)
    centre = jnp.where(is_inside, chosen, nearest + way * scale)
    return Box(low, high, centre, jnp.where(scale > 0, scale, _TYPICAL))


def _steady_costs(problem: Problem, control: Control, a: Vector) -> Array:
    """Those of a few paths, with the sign that makes less better. They meet no date or jump."""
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

    def path(noise: Array) -> Scalar:
        times = dt * (jnp.arange(_STEPS, dtype=dt.dtype) + 0.5)
        start = problem.x0, jnp.ones_like(dt)
        (x, weight), costs = lax.scan(step, start, (times, jnp.sqrt(dt) * noise))
        return jnp.sum(costs) + weight * terminal(problem, x)

    return control.sign * jax.vmap(path)(jnp.asarray(np.concatenate([noise, -noise]), dt.dtype))
