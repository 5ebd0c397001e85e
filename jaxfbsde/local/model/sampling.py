"""`sol.paths` for a problem with walls, dates, jumps or a policy. A path that ends stays put."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ...core.noise import Seed, Stream, noises, normals
from ...equation.control.holding import holding
from ...equation.dynamics import State
from ...equation.toll import Toll
from ...results.field import EndingPaths, Field
from ..mover import Arrival, mover_of
from ..plan.pilot import SEED, path_ends
from ..plan.substeps import resolve
from ..plan.survey import try_count
from ..tolls import across_date


class _Path(NamedTuple):
    x: State  # inside the domain, also once it has ended
    is_alive: Bool[Array, ""]
    exit: State
    paid: Scalar  # when it ended

    def after(self, x: State, toll: Toll | None, uniform: Scalar) -> "_Path":
        """It goes on if the uniform number is under the odds."""
        if toll is None:
            return self._replace(x=x)
        ends = self.is_alive & (toll.odds < 1) & (uniform >= toll.odds)
        exit, paid = (
            jnp.where(ends, total / (1 - toll.odds), before)
            for total, before in ((toll.exit, self.exit), (toll.gain, self.paid))
        )
        return _Path(x, self.is_alive & ~ends, exit, paid)


def eventful_paths(field: Field, seed: Seed, M: int, policy: Callable | None = None) -> EndingPaths:
    """On a date, x and y are those just before it."""
    problem, times, numbers = field.problem, field.times, jnp.arange(M, dtype=jnp.int32)
    problem = holding(problem, None if problem.control is None else problem.control.box.centre)
    substeps, dtype = resolve(problem, SEED)[0], times.dtype
    tries = try_count(problem, path_ends(problem, len(times) - 1, substeps))
    mover = mover_of(problem, substeps, seed, Stream.PATHS, tries)

    def step(paths: _Path, k: Array) -> tuple[_Path, _Path]:
        t, dt = times[k], times[k + 1] - times[k]

        def one(path: _Path, number: Array, dw: Array, uniform: Scalar) -> _Path:
            if problem.events is not None:
                path = path.after(*across_date(problem, t, path.x), uniform)
            held = mover if policy is None else mover.holding(policy(t, path.x))
            x, _, toll = held.arrive(number, k, t, path.x, dt, dw, 0 * dw, jnp.ones_like(t))
            path = path.after(x, toll, uniform)
            x, _, toll = mover.jump(Arrival(x, x), number, k, t, dt)
            return path.after(x, toll, uniform)

        dw = jnp.sqrt(dt) * noises(seed, Stream.PATHS, numbers, k, problem.audible, dtype)
        uniforms = jax.scipy.special.ndtr(normals(seed, Stream.EXITS, numbers, k, 1, dtype)[:, 0])
        return jax.vmap(one)(paths, numbers, dw, uniforms), paths

    x0 = jnp.broadcast_to(problem.x0, (M, problem.d))
    start = _Path(x0, jnp.ones(M, bool), x0, jnp.zeros(M, dtype))
    last, paths = lax.scan(step, start, jnp.arange(len(times) - 1, dtype=jnp.int32))
    x, alive, exit, paid = jax.tree.map(lambda a, b: jnp.concatenate([a, b[None]]), paths, last)
    y, z = field.along(x)
    x, z = jnp.where(alive[..., None], x, exit), jnp.where(alive[..., None], z, 0.0)
    return EndingPaths.of(times, x, jnp.where(alive, y, paid), z, alive)
