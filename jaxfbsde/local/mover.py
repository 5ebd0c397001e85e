"""Moving a path over steps of the grid, in substeps where the dynamics need them.

A substep costs far less than a visit to the model. Its noise is a Brownian bridge across the step's
increment, so all that rests on that increment holds as it does without substeps.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ..core.noise import Seed, Stream, noises, of_stream, stratified
from ..equation.control.holding import holding
from ..equation.dynamics import Dynamics, Noise, State, finite_derivatives
from ..equation.jumps import Tries, jumped
from ..equation.problem import Problem, dynamics_of, undriven, without
from ..equation.schedules import timed_functions, windowed
from ..equation.system import component
from ..equation.toll import Toll, free
from ..equation.traits import incidents, jump_sources
from ..equation.walls import Boundary, Stride, under_american
from ..runtime.arrays import xp
from ..runtime.forms import STATIC, record
from ..runtime.kernels import each
from ..runtime.loops import repeat
from .linearised import has_jump_term
from .model.chart import Chart
from .tolls import across_date

FEWEST_STEPS = 8  # for which the substeps are counted: those of the coarsest grid at N = 32
_SCOUTS = 5  # one particle in this many
_EAGER = 3.0  # times the rate, if a term may tilt it


class Steps(NamedTuple):
    """Neighbouring steps of one path. Only the first `used` rows hold one."""

    path: Int[Array, ""]
    first: Int[Array, ""]  # the number of the first
    used: Int[Array, ""]
    lengths: Float[Array, " n"]
    increments: Float[Array, "n q"]
    drift: Noise  # added to the Brownian motion
    sign: ArrayLike = 1.0  # −1 mirrors the bridges


class Arrival(NamedTuple):
    """Where a path gets to, and the sum of its substeps' shocks, whose mean is zero."""

    x: State
    shock: State
    toll: Toll | None = None  # of the walls and the jumps on the way, if there are any

    def then(self, x: State, toll: Toll) -> "Arrival":
        """After a further move."""
        return Arrival(x, self.shock, toll if self.toll is None else self.toll.then(toll))


def is_scout(particles: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Which particles of a sweep jump at once, so that the model holds wherever a jump may land."""
    return particles % _SCOUTS == 2


@record
class Mover:
    """The dynamics, the substeps that they take (None for one), and the source of their noise."""

    dynamics: Dynamics
    substeps: Int[Array, ""] | None
    chart: Chart  # in whose coordinates the shocks are summed
    seed: Seed
    stream: Stream = dataclasses.field(metadata=STATIC)
    always_cuts: bool = dataclasses.field(metadata=STATIC, default=False)  # `substeps` > 1
    problem: Problem | None = None  # if it has walls, dates or jumps
    tries: Int[Array, ""] | None = None  # for a jump, in each step
    controlled: Problem | None = None  # the same, if a path may hold a control of its own

    def __call__(
        self,
        path: Array,
        k: Array,
        t: Scalar,
        x: State,
        dt: Scalar,
        dw: Noise,
        a: Array | None = None,
    ) -> State:
        """A particle after step number k, and after its date. No wall and no date ends it."""
        if a is not None:
            return self.holding(a)(path, k, t, x, dt, dw)
        if self.substeps is None:
            start, x = x, self.dynamics.advance(t, x, dt, dw)
            x = x if self.boundary is None else self.boundary.landed(t, start, x)[0]
        else:
            steps = Steps(path, k, jnp.int32(1), dt[None], dw[None], jnp.zeros_like(dw))
            x = self.across(steps, t, x).x
        if (problem := self.problem) is None:
            return x
        must = is_scout(path) & (k <= path % 2)
        factor = jnp.where(is_scout(path) & has_jump_term(problem), _EAGER, 1.0)
        eagerness = jnp.stack([must.astype(x.dtype), factor.astype(x.dtype)])
        x = self.jump(Arrival(x, x), path, k, t, dt, eagerness=eagerness).x
        if problem.events is None:
            return x
        return across_date(problem, t + dt, x, problem.events.fall_on(t + dt) & (dt > 0))[0]

    def holding(self, a: Array) -> "Mover":
        """For a path that holds this control."""
        assert self.controlled is not None
        return dataclasses.replace(self, dynamics=dynamics_of(holding(self.controlled, a)))

    def for_component(self, number: Array) -> "Mover":
        """With the tolls of that component of a system, but for jumps that couple it to others."""
        if self.problem is None:
            return self
        problem = component(self.problem, number)
        problem = without(problem, "jumps") if has_jump_term(problem) else problem
        return dataclasses.replace(self, problem=problem)

    @property
    def boundary(self) -> Boundary | None:
        """The walls, as a step meets them."""
        if (problem := self.problem) is None or problem.boundary is None:
            return None
        if problem.obstacle is None or problem.exercise_times is not None:
            return problem.boundary
        return under_american(problem.boundary, problem.obstacle)

    def jump(
        self,
        arrival: Arrival,
        path: Array,
        first: Array,
        t: Scalar,
        dt: Scalar,
        *,
        model: Any = None,
        merged: Array | None = None,
        eagerness: Array | None = None,
    ) -> Arrival:
        """The jumps of a step, or of some that are merged, all taken at its end."""
        if self.problem is None or self.tries is None:
            return arrival
        for number, source in enumerate(jump_sources(self.problem)):
            tries = self.tries_of(number, path, first, t, dt, merged)._replace(eagerness=eagerness)
            arrival = arrival.then(*jumped(source, self.problem.boundary, tries, model, arrival.x))
        return arrival

    def tries_of(
        self,
        source: int,
        path: Array,
        first: Array,
        t: Scalar,
        dt: Scalar,
        merged: Array | None = None,
    ) -> Tries:
        """Those for the source of this number."""
        assert self.tries is not None
        seed = of_stream(of_stream(self.seed, self.stream)[::-1], Stream.TRIES) + source
        return Tries(seed, path, first, merged, self.tries, t, dt)

    def arrive(
        self,
        path: Array,
        k: Array,
        t: Scalar,
        x: State,
        dt: Scalar,
        dw: Noise,
        drift: Noise,
        sign: Scalar,
    ) -> Arrival:
        """The same, with the shock. `sign` mirrors the noise."""
        if self.substeps is None:
            return self.step(t, x, dt, sign * dw, drift)
        return self.across(
            Steps(path, k, jnp.int32(1), dt[None], sign * dw[None], drift, sign), t, x
        )

    def across(self, steps: Steps, t: Scalar, x: State) -> Arrival:
        """Take several steps as one, in the same number of substeps and on the same noise."""
        substeps = self.substeps
        assert substeps is not None
        still, zero = jnp.zeros_like(steps.drift), jnp.zeros_like(t)
        toll = None if self.boundary is None else free(x)
        start = _Progress(t, Arrival(x, jnp.zeros_like(x), toll), zero, still, still)

        def at_once() -> Arrival:
            rows = (jnp.arange(len(steps.lengths)) < steps.used).astype(x.dtype)
            return self.step(t, x, rows @ steps.lengths, rows @ steps.increments, steps.drift)

        def by_substeps() -> Arrival:
            return repeat(_gather, steps.used * substeps, (self, steps), start).at

        return by_substeps() if self.always_cuts else lax.cond(substeps > 1, by_substeps, at_once)

    def at_random_time(self, path: Array, number: Array, t: Scalar, dt: Scalar) -> "Mover":
        """For one substep of a path, with μ and σ as they are at some time within it."""
        if not timed_functions(self.dynamics) or self.dynamics.keeps_own_time:
            return self
        seed = of_stream(of_stream(self.seed, self.stream)[::-1], Stream.READINGS)
        now = t + dt * stratified(seed, path, number, 1, dt.dtype)
        return dataclasses.replace(self, dynamics=windowed(self.dynamics, now, now))

    def coarser(self, share: Scalar) -> "Mover":
        """With only the substeps that a step of this share of T needs. The sweep asks no more."""
        if self.substeps is None:
            return self
        needed = xp.ceil(FEWEST_STEPS * share * self.substeps.astype(share.dtype) - 0.01)
        substeps = xp.minimum(xp.maximum(needed.astype(xp.int32), 2), self.substeps)
        return dataclasses.replace(self, substeps=substeps)

    def step(self, t: Scalar, x: State, dt: Scalar, dw: Noise, drift: Noise) -> Arrival:
        """One step, without substeps."""
        x_next = self.dynamics.advance(t, x, dt, dw + drift * dt)
        return self.walled(Stride(t, x, dt, dw, drift, x_next), self.shock(t, x, dt, dw))

    def walled(self, stride: Stride, shock: State) -> Arrival:
        """What the walls make of a step."""
        if self.boundary is None:
            return Arrival(stride.end, shock)
        (t, x, *_), (end, toll, change) = stride, self.boundary.crossed(self.dynamics, stride)
        slopes = self.chart.charted(lax.stop_gradient(x))[1]
        shock += slopes * self.dynamics.diffuse(t, finite_derivatives(x), change)
        return Arrival(end, shock, toll)

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """That of one step, in the chart."""
        slopes = self.chart.charted(lax.stop_gradient(x))[1]
        return slopes * self.dynamics.shock(t, finite_derivatives(x), dt, dw)


def mover_of(
    problem: Problem, substeps: Array | None, seed: Seed, stream: Stream, tries: Array | None = None
) -> Mover:
    """What moves the paths of this stream, without a chart."""
    eventful = undriven(problem) if incidents(problem) else None
    parts = eventful, tries, None if problem.control is None else undriven(problem)
    return Mover(dynamics_of(problem), substeps, Chart(), seed, stream, False, *parts)


def started(problem: Problem, x: Float[Array, "M d"]) -> Float[Array, "M d"]:
    """Particles that set out from about x0: inside the walls, and past a date at 0."""
    if problem.boundary is None and problem.events is None:
        return x
    return each(_started, (undriven(problem),), x)


def _started(problem: Problem, x: State) -> State:
    now = jnp.zeros_like(problem.T)
    if problem.boundary is not None:
        x = problem.boundary.landed(now, problem.x0, x)[0]
    return x if problem.events is None else across_date(problem, now, x)[0]


class _Progress(NamedTuple):
    t: Scalar
    at: Arrival
    dt: Scalar  # gathered since t
    dw: Noise
    rest: Noise  # of the present step's increment


def _gather(given: tuple[Mover, Steps], i: Array, now: _Progress) -> _Progress:
    """Take in the i-th piece of the noise, and move if that completes a substep."""
    (mover, steps), dtype = given, now.t.dtype
    substeps = mover.substeps
    assert substeps is not None
    row, place = jnp.divmod(i, substeps)
    length, left = steps.lengths[row] / substeps.astype(dtype), substeps - place
    rest = jnp.where(place == 0, steps.increments[row], now.rest)
    seed = mover.seed + np.array([0, 1], np.uint32) * (place + 1).astype(jnp.uint32)
    xi = noises(
        seed, mover.stream, steps.path[None], steps.first + row, mover.dynamics.audible, dtype
    )[0]
    share = 1 / left.astype(dtype)
    piece = share * rest + steps.sign * jnp.sqrt(length) * jnp.sqrt(1 - share) * xi
    t, (x, shock, toll), dt, dw = now.t, now.at, now.dt + length, now.dw + piece

    def move() -> _Progress:
        own = mover.at_random_time(steps.path, steps.first * substeps + i, t, dt)
        more = own.shock(t, x, dt, dw)
        end = own.dynamics.substep(t, x, dt, dw + steps.drift * dt)
        if own is not mover:  # the added drift belongs with the σ of the whole step
            push = steps.drift * dt
            moved = end + mover.dynamics.diffuse(t, x, push) - own.dynamics.diffuse(t, x, push)
            end = jnp.where(own.dynamics.has_roots() & (end >= 0) & (moved < 0), 0.0, moved)
        end, more, later = own.walled(Stride(t, x, dt, dw, steps.drift, end), more)
        at = Arrival(end, shock + more)
        if toll is not None and later is not None:
            at = Arrival(end, shock + toll.odds * more, toll.then(later))
        return _Progress(t + dt, at, jnp.zeros_like(dt), jnp.zeros_like(dw), rest - piece)

    wait = _Progress(t, now.at, dt, dw, rest - piece)
    return lax.cond((i + 1) % steps.used == 0, move, lambda: wait)
