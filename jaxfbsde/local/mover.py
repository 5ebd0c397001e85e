"""Moving a path over steps of the grid, in substeps where the dynamics need them.

A substep costs far less than a visit to the model. Its noise is a Brownian bridge across the step's
increment, so all that rests on that increment holds as it does without substeps.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Scalar

from ..core.noise import Seed, Stream, noises
from ..equation.dynamics import Dynamics, Noise, State, finite_derivatives
from ..equation.problem import Problem, dynamics_of
from ..runtime.arrays import xp
from ..runtime.forms import STATIC, record
from ..runtime.loops import repeat
from .model.chart import Chart

FEWEST_STEPS = 8  # for which the substeps are counted: those of the coarsest grid at N = 32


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


@record
class Mover:
    """The dynamics, the substeps that they take (None for one), and the source of their noise."""

    dynamics: Dynamics
    substeps: Int[Array, ""] | None
    chart: Chart  # in whose coordinates the shocks are summed
    seed: Seed
    stream: Stream = dataclasses.field(metadata=STATIC)
    always_cuts: bool = dataclasses.field(metadata=STATIC, default=False)  # `substeps` > 1

    def __call__(self, path: Array, k: Array, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """The state after step number k."""
        if self.substeps is None:
            return self.dynamics.advance(t, x, dt, dw)
        steps = Steps(path, k, jnp.int32(1), dt[None], dw[None], jnp.zeros_like(dw))
        return self.across(steps, t, x).x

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
        start = _Progress(t, Arrival(x, jnp.zeros_like(x)), zero, still, still)

        def at_once() -> Arrival:
            rows = (jnp.arange(len(steps.lengths)) < steps.used).astype(x.dtype)
            return self.step(t, x, rows @ steps.lengths, rows @ steps.increments, steps.drift)

        def by_substeps() -> Arrival:
            return repeat(_gather, steps.used * substeps, (self, steps), start).at

        return by_substeps() if self.always_cuts else lax.cond(substeps > 1, by_substeps, at_once)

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
        return Arrival(x_next, self.shock(t, x, dt, dw))

    def shock(self, t: Scalar, x: State, dt: Scalar, dw: Noise) -> State:
        """That of one step, in the chart."""
        slopes = self.chart.charted(lax.stop_gradient(x))[1]
        return slopes * self.dynamics.shock(t, finite_derivatives(x), dt, dw)


def mover_of(problem: Problem, substeps: Array | None, seed: Seed, stream: Stream) -> Mover:
    """What moves the paths of this stream, without a chart."""
    return Mover(dynamics_of(problem), substeps, Chart(), seed, stream)


class _Progress(NamedTuple):
    t: Scalar
    at: Arrival
    dt: Scalar  # gathered since t
    dw: Noise
    rest: Noise  # of the present step's increment


def _gather(given: tuple[Mover, Steps], i: Array, now: _Progress) -> _Progress:
    """Take in the i-th piece of the noise, and move if that completes a substep."""
    (mover, steps), dtype = given, now.t.dtype
    assert mover.substeps is not None
    row, place = jnp.divmod(i, mover.substeps)
    length, left = steps.lengths[row] / mover.substeps.astype(dtype), mover.substeps - place
    rest = jnp.where(place == 0, steps.increments[row], now.rest)
    seed = mover.seed + np.array([0, 1], np.uint32) * (place + 1).astype(jnp.uint32)
    xi = noises(
        seed, mover.stream, steps.path[None], steps.first + row, mover.dynamics.audible, dtype
    )[0]
    share = 1 / left.astype(dtype)
    piece = share * rest + steps.sign * jnp.sqrt(length) * jnp.sqrt(1 - share) * xi
    t, (x, shock), dt, dw = now.t, now.at, now.dt + length, now.dw + piece

    def move() -> _Progress:
        more = mover.shock(t, x, dt, dw)
        at = Arrival(mover.dynamics.substep(t, x, dt, dw + steps.drift * dt), shock + more)
        return _Progress(t + dt, at, jnp.zeros_like(dt), jnp.zeros_like(dw), rest - piece)

    wait = _Progress(t, now.at, dt, dw, rest - piece)
    return lax.cond((i + 1) % steps.used == 0, move, lambda: wait)
