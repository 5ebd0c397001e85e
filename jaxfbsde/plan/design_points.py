"""The likeliest paths to whatever few paths meet: a far strike, a far source or a far wall.

Wherever a function switches, it has a limit state: a function of x that is zero there. The design
point is the least noise that takes a path to that zero, and its length β is the distance in
standard deviations. It is found as in the first-order reliability method, from many starts,
since a limit state may have several.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ..equation.problem import Problem, argument, dynamics_of
from ..noise import Seed, Stream, normals
from ..runtime.forms import by_form
from ..scaling import finite, inverse
from ..tracing.analysis import KINKS, reads, switches
from ..tracing.snapshot import Traced
from .dates import plain_grid
from .switch_times import somewhere

BLOCKS = 8  # of equal length, in each of which the drift is steady
_STARTS, _MOST_NUMBERS = 128, 2**15  # starts, and starts × noises
_ITERATIONS, _LONGEST_MOVE = 10, 3.0
_NEAR, _FAR = 2.0, 12.0  # β: plain paths meet what is nearer, and float32 loses what is farther
_SMOOTH_STEPS = "logistic", "tanh", "erf", "erfc"
_MOST_SWITCHES = 16  # of one function


class DesignPoints(NamedTuple):
    """Each is the standardised noise of every block. Their shares add up to 1, or are all zero."""

    noise: Float[Array, "starts blocks q"]
    shares: Float[Array, " starts"]


def design_points(problem: Problem, seed: Seed) -> DesignPoints | None:
    """None if no function switches in x."""
    return _search(problem, seed) if _has_limit_states(problem) else None


@by_form
def _has_limit_states(problem: Problem) -> bool:
    return any(_limit_states(problem))


def _limit_states(problem: Problem) -> tuple[list[Traced], list[Traced]]:
    """Those that count at T, and those that count at any time."""
    control = problem.control
    sources = [problem.f] if control is None else [control.running, control.discount]
    sources += [argument(problem, name) for name in ("obstacle", "pay", "ends", "rate")]
    walls = [] if problem.boundary is None else [problem.boundary.inside]
    return _switches_in_x([problem.g]), walls + _switches_in_x(sources)  # type: ignore[return-value]


def _switches_in_x(functions: list) -> list[Traced]:
    def reads_x(side: Traced) -> bool:
        """And nothing else but t."""
        used = reads(side.__call__, *side.shapes)[0 if side.clock is None else 1 :]
        return used[0] and not any(used[1:])

    return [
        side
        for fn in functions
        if isinstance(fn, Traced)
        for side in switches(fn, KINKS + _SMOOTH_STEPS, scalar=False)[:_MOST_SWITCHES]
        if reads_x(side)
    ]


def _targets(final: int, running: int, count: int) -> Int[Array, "2 starts"]:
    """A limit state and the end of a block for each start. T comes first, if there are too few."""
    pairs = [(i, BLOCKS) for i in np.random.RandomState(0).permutation(final + running)]
    for end in range(BLOCKS - 1, 0, -1):
        pairs += [(final + i, end) for i in range(min(running, count))]
    return jnp.asarray(np.resize(np.array(pairs, np.int32), (count, 2)).T)


def _search(problem: Problem, seed: Seed) -> DesignPoints:
    at_end, on_the_way = _limit_states(problem)
    count, dtype = int(np.clip(_MOST_NUMBERS // problem.q, 8, _STARTS)), problem.x0.dtype
    final, running = (sum(side.output.size for side in sides) for sides in (at_end, on_the_way))

    def limit_state(noise: Array, entry: Int[Array, ""], end: Int[Array, ""]) -> Scalar:
        t = problem.T * end.astype(dtype) / BLOCKS
        x = _path_to(problem, t, noise * problem.driving.astype(dtype))
        values = [jnp.ravel(somewhere(side, t, x)).astype(dtype) for side in at_end + on_the_way]
        return jnp.concatenate(values)[entry]

    def search(start: Array, *target: Array) -> tuple[Array, Scalar]:
        def improve(_: int, state: tuple) -> tuple:
            value, slope = jax.value_and_grad(limit_state)(noise := state[0], *target)
            gain = inverse(jnp.max(jnp.abs(slope := finite(slope))))
            slope, value = gain * slope, gain * value
            move = (jnp.sum(slope * noise) - value) * slope / jnp.sum(slope**2) - noise
            length = jnp.linalg.norm(move)
            return noise + finite(move * jnp.minimum(_LONGEST_MOVE / length, 1)), length

        return lax.fori_loop(0, _ITERATIONS, improve, (start, jnp.zeros((), dtype)))

    starts = normals(seed, Stream.MIXTURE, jnp.arange(count), 0, problem.q, dtype)
    starts = jnp.repeat(starts[:, None] / (BLOCKS * problem.q) ** 0.5, BLOCKS, axis=1)
    noise, last_moves = jax.vmap(search)(starts, *_targets(final, running, count))
    distances = jnp.linalg.norm(noise.reshape(count, -1), axis=1)
    is_rare = (last_moves < _LONGEST_MOVE) & (distances > _NEAR) & (distances < _FAR)
    shares = jnp.where(is_rare, distances**-2, 0.0)
    return DesignPoints(
        jnp.where(is_rare[:, None, None], noise, 0.0), shares * inverse(shares.sum())
    )


def _path_to(problem: Problem, end: Scalar, noise: Float[Array, "blocks q"]) -> Array:
    """Where that noise takes a path by this time, past the dates. It meets no wall and no jump."""
    times, dynamics = jnp.minimum(plain_grid(problem, BLOCKS), end), dynamics_of(problem)
    rates = noise * jnp.sqrt(BLOCKS / problem.T)

    def step(x: Array, span: tuple) -> tuple[Array, None]:
        t, dt = span
        block = jnp.minimum((BLOCKS * (t + dt / 2) / problem.T).astype(jnp.int32), BLOCKS - 1)
        moved = x
        if (events := problem.events) is not None:
            moved = jnp.where(events.fall_on(t), events.passed(None, t, x)[0], x)
        length = jnp.where(dt > 0, dt, problem.T / BLOCKS)
        return jnp.where(dt > 0, dynamics.substep(t, moved, length, rates[block] * dt), x), None

    x = lax.scan(step, problem.x0, (times[:-1], jnp.diff(times)))[0]
    if (events := problem.events) is None:
        return x
    return jnp.where(events.fall_on(end) & (end >= problem.T), events.passed(None, end, x)[0], x)
