"""`sol.paths`: new paths, under the policy if there is one. A path that ends stays put."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import Outcome, free
from ..equation.control.holding import holding
from ..equation.traits import value_shape
from ..equation.transition import Arrival, Increments, Resolution, Transition, date_of
from ..noise import SEED, Seed, Stream, noises, normals
from ..plan.pilot import path_ends
from ..plan.substeps import resolve
from ..plan.survey import try_count
from .field import EndingPaths, Field


class _Path(NamedTuple):
    x: State  # inside the domain, also once it has ended
    is_alive: Bool[Array, ""]
    exit: State
    paid: Scalar  # when it ended

    def after(self, x: State, outcome: Outcome, uniform: Scalar) -> "_Path":
        """It goes on if the uniform number is under the survival."""
        ends = self.is_alive & (outcome.survival < 1) & (uniform >= outcome.survival)
        exit, paid = (
            jnp.where(ends, total / (1 - outcome.survival), before)
            for total, before in ((outcome.exit, self.exit), (outcome.gain, self.paid))
        )
        return _Path(x, self.is_alive & ~ends, exit, paid)


def sample_paths(field: Field, seed: Seed, M: int) -> EndingPaths:
    """On a date, x and y are those just before it."""
    problem, times, numbers = field.problem, field.times, jnp.arange(M, dtype=jnp.int32)
    problem = holding(problem, None if problem.control is None else problem.control.box.centre)
    substeps, dtype = resolve(problem, SEED)[0], times.dtype
    resolution = Resolution(substeps, try_count(problem, path_ends(problem, substeps)))
    transition = Transition(problem, resolution, seed, Stream.PATHS)

    def step(paths: _Path, k: Array) -> tuple[_Path, _Path]:
        t, dt = times[k], times[k + 1] - times[k]

        def one(path: _Path, number: Array, dw: Array, uniform: Scalar) -> _Path:
            x, outcome = date_of(problem, t)(path.x)
            path, noise = path.after(x, outcome, uniform), Increments.single(number, k, dt, dw)
            held = holding(problem, None if problem.control is None else field.control(t, path.x))
            x, _, outcome = transition.of(held).diffuse(noise, t, path.x, 0 * dw)
            path = path.after(x, outcome, uniform)
            x, _, outcome = transition.jump(Arrival(x, x, free(x)), noise, t)
            return path.after(x, outcome, uniform)

        dw = jnp.sqrt(dt) * noises(seed, Stream.PATHS, numbers, k, problem.driving, dtype)
        uniforms = ndtr(normals(seed, Stream.EXITS, numbers, k, 1, dtype)[:, 0])
        return jax.vmap(one)(paths, numbers, dw, uniforms), paths

    x0 = jnp.broadcast_to(problem.x0, (M, problem.d))
    start = _Path(x0, jnp.ones(M, bool), x0, jnp.zeros((M, *value_shape(problem)), dtype))
    last, paths = lax.scan(step, start, jnp.arange(len(times) - 1, dtype=jnp.int32))
    x, alive, exit, paid = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), paths, last)

    def while_alive(values: Array, later: Array | float) -> Array:
        return jnp.where(alive.reshape(alive.shape + (1,) * (values.ndim - 2)), values, later)

    y, z = field.along(x)
    return EndingPaths.of(
        times, while_alive(x, exit), while_alive(y, paid), while_alive(z, 0.0), alive
    )
