"""Where the particles of a sweep go: after the last model's drift, or wherever it might lead."""

import functools
import math
from typing import NamedTuple

from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, noises, normals
from ...core.paths import clipped
from ...equation.problem import heard
from ...equation.traits import driver_reads
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.kernels import each
from ..linearised import greedy, is_carried, linearise, tamed
from ..model.features import Basis
from ..model.slice import evaluate, z_at
from ..packing import Packed
from ..plan.pilot import Pilot, scattering

# One particle in this many ignores the guide, so that the model also holds on the plain paths. So
# does a second while |∂f/∂z|²·T is small enough for it to mark the edge of the guided cloud.
_UNGUIDED, _NEAR = 7, 50.0
_PLAIN, _SECOND = 1, 4
_FEWEST_FOR_DETOURS = 128
_TIMID, _BOLD = 0.02, 2.0  # times the greedy drift: the range of the fan
_WIDER = 1.2  # times the span of g


def follows_guide(particles: Int[Array, " M"]) -> Bool[Array, " M"]:
    """Which particles always take the drift that the last sweep found."""
    place = particles % _UNGUIDED
    return (place != _PLAIN) & (place != _SECOND)


def is_plain(particles: Int[Array, " M"]) -> Bool[Array, " M"]:
    """Which particles never take it, and so stay about x0."""
    return particles % _UNGUIDED == _PLAIN


def mean_square(drifts: Float[Array, "M q"], where: Bool[Array, " M"] | None = None) -> Scalar:
    """The mean of |drift|²."""
    return xp.mean(xp.sum(drifts**2, axis=1), where=where)


class Guide(NamedTuple):
    """What one sweep knows of the way, before it starts."""

    basis: Basis
    pilot: Pilot
    seed: Seed
    times: Float[Array, " n+1"]
    particles: Int[Array, " M"]
    slices: Packed  # of the last sweep
    usual: Float[Array, " n"]  # its mean of |∂f/∂z|² at each step
    is_first: Bool[Array, ""]

    def drift(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q"]:
        """What is added to the particles' noise at step k."""
        fan = self._fan(k, x)
        return flow.cond(self.is_first, lambda: self._search(fan), lambda: self._follow(k, x, fan))

    def _search(self, fan: Float[Array, "M q"]) -> Float[Array, "M q"]:
        """With no model yet, look where a strong f or a rare g may lead."""
        drift = xp.where(is_plain(self.particles)[:, None], 0.0, fan)
        if self.basis.chart.value_gain is None:
            return drift
        widening = self.pilot.needs.widening
        return drift + scattering(self.basis.problem, self.seed, self.particles, widening)

    def of_model(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q"]:
        """The last model's drift."""
        problem, chart, t = self.basis.problem, self.basis.chart, self.times[k]
        fitted, boldest = (
            self.slices.unpack(k),
            chart.boldest(self.slices.unpack(-2).y_range, problem.T),
        )
        y, gradients, _ = evaluate(self.basis, fitted, x)
        z = z_at(problem, t, x, gradients)
        drift = each(linearise, (problem, t), x, y, z).theta
        lure = chart.lure(y, heard(problem, z), 0 * z, boldest)
        return self.tamed(k, drift) + lure

    def tamed(self, k: Array, drift: Float[Array, "M q"]) -> Float[Array, "M q"]:
        """A drift, fading where it is far above that of the last sweep."""
        return tamed(drift, clipped(self.usual, k), self.basis.problem.T)

    def _follow(self, k: Array, x: Array, fan: Float[Array, "M q"]) -> Float[Array, "M q"]:
        problem, t, drift = self.basis.problem, self.times[k], self.of_model(k, x)
        follows = follows_guide(self.particles)
        is_far = problem.T * mean_square(drift, follows) > _NEAR
        second = (self.particles % _UNGUIDED == _SECOND)[:, None]
        drift = xp.where(follows[:, None] | (second & is_far), drift, self._detours(t))
        return (
            drift
            if self.pilot.needs.fans is None
            else xp.where(second & self.pilot.needs.fans, fan, drift)
        )

    def _fan(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q"]:
        """Each particle takes its own share of the greedy drift, and so they span every mode.

        Guided particles alone would agree with the fit that guides them, whatever it has lost.
        """
        problem, fans = self.basis.problem, self.pilot.needs.fans
        still = xp.zeros((len(x), problem.q), x.dtype)
        if fans is None:
            return still
        strength, _, stake, span, _ = steering = self.pilot.steering
        at = functools.partial(each, greedy, (problem, self.times[k]))

        def of_values(place: Array) -> Float[Array, "M q"]:
            """Each takes the speed of one value that u may have."""
            found = at(x, span[0] + (_WIDER * (place - 0.5) + 0.5) * (span[1] - span[0]))
            return found.given + found.chosen

        def of_shares(place: Array) -> Float[Array, "M q"]:
            payoffs, _, given, drift = at(x)
            share = _TIMID * (_BOLD / _TIMID) ** place
            share /= 1 + share * self.pilot.stiffness * clipped(xp.diff(self.times), k)
            # No drift is worth following to where g is worse than all that it could earn.
            share = xp.where(xp.abs(payoffs - self.pilot.level) <= 2 * stake, share, 0.0)
            return self._routed(
                given + tamed(share[:, None] * drift, strength / problem.T, problem.T)
            )

        def fan() -> Float[Array, "M q"]:
            draws = normals(self.seed, Stream.DETOURS, self.particles, 2, problem.q, x.dtype)
            if not is_carried(problem):
                return of_shares(xp.ndtr(draws[:, 0]))
            return flow.cond(steering.is_wave(), of_values, of_shares, xp.ndtr(draws[:, 0]))

        return flow.cond(fans, fan, lambda: still)

    def _routed(self, fan: Float[Array, "M q"]) -> Float[Array, "M q"]:
        """If a mode is hidden, the particles share out the routes to every mode."""
        if (routes := self.pilot.needs.routes) is None:
            return fan
        return xp.where(self.pilot.needs.hides_modes(), routes[self.particles % len(routes)], fan)

    def _detours(self, t: Scalar) -> Float[Array, "M q"]:
        """Drifts that move W by √T·sin(πt/T)·ξ, for a normal ξ: into its tails, and back by T.

        There are none if f reads y, since it would feed on the poor values out there. Nor are there
        in a small cloud, where one far particle can bend the whole fit.
        """
        problem = self.basis.problem
        if driver_reads(problem)["y"] or len(self.particles) < _FEWEST_FOR_DETOURS:
            return xp.zeros((len(self.particles), problem.q), t.dtype)
        xi = noises(self.seed, Stream.DETOURS, self.particles, 0, problem.audible, t.dtype)
        return math.pi * xp.cos(math.pi * t / problem.T) / xp.sqrt(problem.T) * xi
