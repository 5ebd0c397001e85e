"""Where the particles of a sweep go.

They follow the drift ∂f/∂z of the last model, which at first is g. But guided particles agree with
the fit that guides them, whatever it has lost. So the proposal is a defensive mixture: each
particle takes its own share of that drift, and a detour.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, Int, Scalar

from ..core.paths import clipped
from ..dynamics.diffusion import Noise, State
from ..equation.control.holding import holding
from ..equation.control.optimum import Vector
from ..equation.linearised import linearise, plausible, tamed
from ..equation.system import slopes_of
from ..equation.traits import driver_reads, has_controlled_noise, is_convective, is_steered
from ..model.features import Basis
from ..model.importance import Importance
from ..model.policy import choice_at
from ..model.slice import Model, evaluate
from ..model.value import Value
from ..noise import Seed, Stream, noises, normals
from ..plan.controls import explored
from ..plan.pilot import Pilot, scattering
from ..plan.steering import greedy
from ..runtime.loops import unfused

# One particle in this many ignores the model, so that it also holds on the plain paths. So does a
# second, which searches if the drift is strong.
_PERIOD, _PLAIN, _SECOND = 7, 1, 4
_FEWEST_FOR_DETOURS = 128
_TIMID, _BOLD = 0.02, 2.0  # the range of the shares, where the drift is strong
_WIDER = 1.2  # times the span of g


def is_guided(particles: Int[Array, " M"]) -> Bool[Array, " M"]:
    """Which particles always take the drift that the last sweep found."""
    return (particles % _PERIOD != _PLAIN) & (particles % _PERIOD != _SECOND)


def is_plain(particles: Int[Array, " M"]) -> Bool[Array, " M"]:
    """Which particles never take it, and so stay about x0."""
    return particles % _PERIOD == _PLAIN


def mean_square(drifts: Float[Array, "M q"], where: Bool[Array, " M"] | None = None) -> Scalar:
    """The mean of |drift|²."""
    return jnp.mean(jnp.sum(drifts**2, axis=1), where=where)


def has_proposal(basis: Basis) -> bool:
    """Whether f, importance sampling or a control may lead the particles."""
    is_led = driver_reads(basis.problem)["z"] or has_controlled_noise(basis.problem)
    return is_led or basis.transform.value_gain is not None


class Proposal(NamedTuple):
    """What one sweep knows of the way, before it starts."""

    last: Model
    pilot: Pilot
    seed: Seed
    particles: Int[Array, " M"]
    usual: Float[Array, " n"]  # the last sweep's mean of |∂f/∂z|² at each step
    importance: Importance | None
    is_first: Bool[Array, ""]

    def __call__(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q+k"]:
        """What is added to the particles' noise at step k, and then any control that they hold."""
        basis, t = self.last.basis, self.last.times[k]
        problem, fitted = basis.problem, unfused(self.last.slice(k), k)
        u = Value(problem, basis, fitted, jnp.array(False), None)

        def of_model(x: State) -> tuple[Noise, Noise, Vector | None]:
            choice = choice_at(u, t, x)
            held = holding(problem, a := choice and choice.a)
            y, gradients, _ = evaluate(basis, fitted, x)
            z = slopes_of(held, t, x, gradients)
            theta = linearise(held, t, x, y, z).theta
            return (
                theta,
                0 * theta if self.importance is None else self.importance.drift(held, y, z),
                a,
            )

        theta, weighted, controls = jax.vmap(of_model)(x)
        follows = is_guided(self.particles)[:, None]
        if controls is not None:
            random = explored(problem, self.seed, self.particles)
            return jnp.where(
                follows & ~self.is_first, jnp.concatenate([weighted, controls], 1), random
            )
        usual = jnp.where(self.is_first, self.pilot.steering.usual, clipped(self.usual, k))
        drift = tamed(theta, plausible(usual, problem.T)) + weighted
        found = jnp.where(follows, drift, self._detours(t))
        if is_steered(problem):
            searches = ~is_plain(self.particles)[:, None] & (self.is_first | ~follows)
            found = jnp.where(searches & self.pilot.steering.is_strong(), self._search(k, x), found)
        if self.importance is None:
            return found
        wide = scattering(problem, self.seed, self.particles, self.pilot.widening)
        return jnp.where(self.is_first & (self.importance.gain > 0), wide, found)

    def _search(self, k: Array, x: Float[Array, "M d"]) -> Float[Array, "M q"]:
        """Drifts that span every mode on the way, and owe nothing to the last model."""
        problem, steering = self.last.basis.problem, self.pilot.steering
        dt = clipped(jnp.diff(self.last.times), k)
        at = jax.vmap(functools.partial(greedy, problem, self.last.times[k]))
        place = ndtr(normals(self.seed, Stream.DETOURS, self.particles, 2, 1, x.dtype))
        values, _, given, chosen = at(x)
        share = _TIMID * (_BOLD / _TIMID) ** place
        share /= 1 + share * steering.stiffness * dt
        # No drift is worth following to where g is worse than all that it could earn.
        pays = jnp.abs(values - steering.level[None]) <= 2 * steering.stake
        share = jnp.where(jnp.all(pays, axis=1, keepdims=True), share, 0.0)
        found = given + tamed(share * chosen, plausible(steering.strength / problem.T, problem.T))
        if is_convective(problem):  # each takes the speed of one value that u may have
            low, high = steering.span[:, None]
            wave = at(x, low + (_WIDER * (place - 0.5) + 0.5) * (high - low))
            return jnp.where(steering.is_wave(), wave.given + wave.chosen, found)
        if (routes := steering.routes) is None:
            return found
        return jnp.where(steering.hides_modes(), routes[self.particles % len(routes)], found)

    def _detours(self, t: Scalar) -> Array:
        """Drifts that move W by √T·sin(πt/T)·ξ, for a normal ξ: into its tails, and back by T.

        There are none if f reads y, since it would feed on the poor values out there. Nor are there
        in a small cloud, where one far particle can bend the whole fit.
        """
        problem = self.last.basis.problem
        if driver_reads(problem)["y"] or len(self.particles) < _FEWEST_FOR_DETOURS:
            return jnp.zeros_like(t)
        xi = noises(self.seed, Stream.DETOURS, self.particles, 0, problem.driving, t.dtype)
        is_led = self.last.basis.transform.bends_values() | driver_reads(problem)["z"]
        return (
            jnp.where(is_led, math.pi * jnp.cos(math.pi * t / problem.T) / jnp.sqrt(problem.T), 0.0)
            * xi
        )
