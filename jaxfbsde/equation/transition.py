"""One step of a path: its diffusion within the walls, its jumps, and a date.

Each part returns the next x and an `Outcome`, and outcomes compose. The diffusion takes substeps
where it needs them. A substep costs far less than a visit to the model. Its noise is a Brownian
bridge across the step's increment, so all that rests on that increment holds as it does without.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Scalar

from ..dynamics.diffusion import Dynamics, Noise, State, finite_derivatives
from ..dynamics.events import across_date
from ..dynamics.jumps import Tries, compensated, sampled
from ..dynamics.outcome import Outcome, free
from ..dynamics.walls import Boundary, Stride, landed_within, under_american
from ..noise import Seed, Stream, noises, of_stream, stratified
from ..runtime.forms import STATIC, record
from ..runtime.loops import blank, repeat
from ..scaling import inverse
from .control.holding import holding
from .problem import Problem, dynamics_of
from .schedules import timed_functions, windowed
from .traits import has_jump_term, jump_sources

FEWEST_STEPS = 8  # for which the substeps are counted: those of the coarsest grid at N = 32
_JUMPERS = 5  # one particle in this many
_EAGER = 3.0  # times the rate, if a term may tilt it
_FAR_OUT = 3.0  # times as far as at the start of a step, beyond which the shocks fade


class Increments(NamedTuple):
    """The noise of one path, over neighbouring steps of the grid that it takes as one."""

    path: Int[Array, ""]
    first: Int[Array, ""]  # the number of the first step
    used: Int[
        Array, ""
    ]  # how many steps there are. Each has a row, or else one row holds them all.
    lengths: Float[Array, " n"]
    rows: Float[Array, "n q"]
    sign: ArrayLike = 1.0  # −1 mirrors the bridges of the substeps

    @classmethod
    def single(cls, path: Array, k: Array, dt: Scalar, dw: Noise) -> "Increments":
        """Those of step number k."""
        return cls(path, k, jnp.int32(1), dt[None], dw[None])

    @property
    def dt(self) -> Scalar:
        return functools.reduce(jnp.add, self.lengths)

    @property
    def dw(self) -> Noise:
        return functools.reduce(jnp.add, self.rows)

    def times(self, sign: Scalar) -> "Increments":
        """The same noise, or its mirror image."""
        return self._replace(rows=sign * self.rows, sign=sign * self.sign)

    def plus(self, change: Noise) -> "Increments":
        """With this added, evenly over the time."""
        shares = lax.stop_gradient(self.lengths * inverse(self.dt))
        return self._replace(rows=self.rows + shares[:, None] * change[None])


class Arrival(NamedTuple):
    """Where a path gets to, the sum of its shocks, whose mean is zero, and what befell it."""

    x: State
    shock: State
    outcome: Outcome

    def then(self, x: State, outcome: Outcome) -> "Arrival":
        """After a further move."""
        return Arrival(x, self.shock, self.outcome.then(outcome))


def is_jumper(particles: Int[Array, "..."]) -> Bool[Array, "..."]:
    """Which particles of a sweep jump at once, so that the model holds wherever a jump may land."""
    return particles % _JUMPERS == 2


class Resolution(NamedTuple):
    """How finely a step is taken. None stands for an exact step, or for no jumps."""

    substeps: Int[Array, ""] | None
    tries: Int[Array, ""] | None  # for a jump

    def for_step(self, share: Scalar) -> "Resolution":
        """With only the substeps that a step of this share of T needs. The sweep asks no more."""
        if self.substeps is None:
            return self
        needed = jnp.ceil(FEWEST_STEPS * share * self.substeps.astype(share.dtype) - 0.01)
        return self._replace(
            substeps=jnp.minimum(jnp.maximum(needed.astype(jnp.int32), 2), self.substeps)
        )


@record
class Transition:
    """A problem's paths, and the source of all their noise but the Brownian increments."""

    problem: Problem
    resolution: Resolution
    seed: Seed
    stream: Stream = dataclasses.field(metadata=STATIC)
    strata: ArrayLike = 1  # of the times at which a group of paths reads the coefficients
    slopes: Callable[[State], State] | None = None  # of the model's coordinates in x; a pytree

    def of(self, problem: Problem) -> "Transition":
        """The same for a variant of the problem, as under a control."""
        return dataclasses.replace(self, problem=problem)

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
        problem, noise = holding(self.problem, a), Increments.single(path, k, dt, dw)
        if self.resolution.substeps is None:  # the weights of a step would be of no use
            x = landed_within(self.boundary, t, x, dynamics_of(problem).advance(t, x, dt, dw))[0]
        else:
            x = self.of(problem).diffuse(noise, t, x, jnp.zeros_like(dw)).x
        factor = jnp.where(is_jumper(path) & has_jump_term(problem), _EAGER, 1.0)
        eagerness = jnp.stack([is_jumper(path) & (k <= path % 2), factor], dtype=x.dtype)
        x = self.jump(Arrival(x, x, free(x)), noise, t, eagerness=eagerness).x
        return date_of(problem, t + dt)(x)[0]

    @property
    def boundary(self) -> Boundary | None:
        """The walls, as a step meets them."""
        problem = self.problem
        if (
            problem.boundary is None
            or problem.obstacle is None
            or problem.exercise_times is not None
        ):
            return problem.boundary
        return under_american(problem.boundary, problem.obstacle)

    def diffuse(self, noise: Increments, t: Scalar, x: State, drift: Noise) -> Arrival:
        """Up to the jumps. `drift` is added to the Brownian motion."""
        if (substeps := self.resolution.substeps) is None:
            dynamics, dt, dw = dynamics_of(self.problem), noise.dt, noise.dw
            end = dynamics.advance(t, x, dt, dw + drift * dt)
            return self.walled(dynamics, Stride(t, x, dt, dw, drift, end))
        still, zero = jnp.zeros_like(drift), jnp.zeros_like(t)
        unpaid = free(x)._replace(gain=blank(landed_within, self.boundary, t, x, x)[1].gain)
        start = _Progress(t, Arrival(x, jnp.zeros_like(x), unpaid), zero, still, still)
        return repeat(_substep, noise.used * substeps, (self, noise, drift, x), start).at

    def walled(self, dynamics: Dynamics, stride: Stride) -> Arrival:
        """What the walls make of a step."""
        t, x, dt, dw, *_ = stride
        shock = dynamics.shock(t, finite_derivatives(x), dt, dw)
        if self.boundary is None:
            return Arrival(stride.end, shock, free(x)._replace(lived=dt))
        end, outcome, change = self.boundary.crossed(dynamics, stride)
        return Arrival(end, shock + dynamics.diffuse(t, finite_derivatives(x), change), outcome)

    def jump(
        self,
        arrival: Arrival,
        noise: Increments,
        t: Scalar,
        model: Any = None,
        eagerness: Array | None = None,
    ) -> Arrival:
        """The jumps of a step, all taken at its end. With a model they are `compensated`."""
        if self.resolution.tries is None:
            return arrival
        merged = noise.used if self.stream == Stream.FRESH else None
        for number, source in enumerate(jump_sources(self.problem)):
            seed, walls = self._seed(Stream.TRIES) + number, self.problem.boundary
            tries = Tries(
                seed, noise.path, noise.first, merged, self.resolution.tries, t, noise.dt, eagerness
            )
            if model is None:
                arrival = arrival.then(*sampled(source, walls, tries, arrival.x))
            else:
                arrival = arrival.then(*compensated(source, walls, tries, model, arrival.x))
        return arrival

    def random_time(
        self, path: Array, k: Array, t: Scalar, dt: Scalar, substep: ArrayLike = 0
    ) -> Scalar:
        """When a path reads the coefficients, within step k or within one of its substeps."""
        substeps = 1 if self.resolution.substeps is None else self.resolution.substeps
        number, seed = k * substeps + substep, self._seed(Stream.READINGS)
        return t + dt * stratified(seed, path, number, self.strata, dt.dtype)

    def _seed(self, use: Stream) -> Seed:
        return of_stream(of_stream(self.seed, self.stream)[::-1], use)


def date_of(problem: Problem, t: Scalar, is_due: Bool[Array, ""] | None = None) -> Callable:
    """The move of a point across the events at t. By default they are due if t is a date."""
    if (events := problem.events) is None:
        return lambda x: (x, free(x))
    is_due = events.fall_on(t) if is_due is None else is_due
    return functools.partial(across_date, events, problem.boundary, t, is_due)


def started(problem: Problem, x: State) -> State:
    """A particle that sets out from about x0: inside the walls, and past a date at 0."""
    now = jnp.zeros_like(problem.T)
    return date_of(problem, now)(landed_within(problem.boundary, now, problem.x0, x)[0])[0]


class _Progress(NamedTuple):
    t: Scalar
    at: Arrival
    dt: Scalar  # gathered since t
    dw: Noise
    rest: Noise  # of the present step's increment


def _substep(
    given: tuple[Transition, Increments, Noise, State], i: Array, now: _Progress
) -> _Progress:
    """Take in the i-th piece of the noise, and move if that completes a substep.

    Merged steps have as many substeps as one, each of which takes the pieces of several.
    """
    (transition, noise, drift, origin), dtype = given, now.t.dtype
    substeps, dynamics = transition.resolution.substeps, dynamics_of(transition.problem)
    assert substeps is not None
    row, place = jnp.divmod(i, substeps)
    length = noise.lengths[row] / substeps.astype(dtype)
    share = 1 / (substeps - place).astype(dtype)
    rest = jnp.where(place == 0, noise.rows[row], now.rest)

    def bridged() -> Noise:
        seed = transition.seed + np.array([0, 1], np.uint32) * (place + 1).astype(jnp.uint32)
        xi = noises(
            seed, transition.stream, noise.path[None], noise.first + row, dynamics.driving, dtype
        )
        return share * rest + noise.sign * jnp.sqrt(length) * jnp.sqrt(1 - share) * xi[0]

    piece = lax.cond(share < 1, bridged, lambda: rest)
    t, (x, shock, before), dt, dw = now.t, now.at, now.dt + length, now.dw + piece

    def move() -> _Progress:
        own, push = dynamics, drift * dt
        if timed_functions(dynamics) and not dynamics.keeps_own_time:
            reading = transition.random_time(noise.path, noise.first, t, dt, i // noise.used)
            own = windowed(dynamics, reading, reading)
        end = own.substep(t, x, dt, dw + push)
        if own is not dynamics:  # the added drift belongs with the σ of the whole step
            moved = end + dynamics.diffuse(t, x, push) - own.diffuse(t, x, push)
            end = jnp.where(own.has_roots() & (end >= 0) & (moved < 0), 0.0, moved)
        end, more, outcome = transition.walled(own, Stride(t, x, dt, dw, drift, end))
        if (slopes := transition.slopes) is not None:
            # Once a path has run far out into a heavy tail, ∇u at its start no longer holds.
            more *= lax.stop_gradient(jnp.minimum(_FAR_OUT * slopes(x) / slopes(origin), 1))
        at = Arrival(end, shock + before.survival * more, before.then(outcome))
        return _Progress(t + dt, at, jnp.zeros_like(dt), jnp.zeros_like(dw), rest - piece)

    if len(noise.lengths) == 1:
        return move()
    return lax.cond(
        (i + 1) % noise.used == 0, move, lambda: _Progress(t, now.at, dt, dw, rest - piece)
    )
