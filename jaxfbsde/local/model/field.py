"""u(t, x) between the model's times, and how far from the particles it can be trusted."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ...core.noise import Stream, seed_of
from ...core.paths import forward_paths, from_x0
from ...equation.problem import State, obstacle
from ..scaling import inverse
from .slice import Model, evaluate, reflect, should_stop

# In standard deviations of the cloud. No particle of a Gaussian cloud is this far out, while the
# skewed tails of prices, which do reach 6, are not reported.
_FAR = 8.0
_FAR_RADIUS = 6.0
_SAME_TIME = 1e-6  # of T


class SampledPaths(NamedTuple):
    """Paths of the forward-backward SDE, with Y = u(t, X) and Z = σᵀ∇u(t, X)."""

    t: Float[Array, " N+1"]
    x: Float[Array, "N+1 M d"]
    y: Float[Array, "N+1 M"]
    z: Float[Array, "N+1 M q"]


class Field(eqx.Module):
    """The model, joined to the answer at x0. `spread` is None if the particles began at a point."""

    model: Model
    y0: Scalar
    grad0: State
    spread: State | None
    # Whether u at t = 0 borrows the next slice's curvature. In some saved files it is a plane.
    curved: bool = eqx.field(static=True, default=True)

    def at(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        """u and ∇u. On an exercise date this is the value before the holder decides."""
        value, gradient = self._holding(t, x)
        piece = self.model.slice(self._nearest(t))
        piece = piece._replace(frame=piece.frame._replace(t=t))
        return reflect(self.model.basis.problem, piece, x, self._allowed(t), value, gradient)[:2]

    def stops(self, t: Scalar, x: State) -> Bool[Array, ""]:
        """The stopping rule."""
        payoff, holding = obstacle(self.model.basis.problem, t, x), self._holding(t, x)[0]
        return self._allowed(t) & should_stop(self.model.slice(self._nearest(t)), payoff, holding)

    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        """Whether (t, x) is among the particles of a neighbouring time."""
        times, (k, _) = self.model.times, self._bracket(t)

        def near(row: Array) -> Array:
            piece = self.model.slice(row)
            scaling, directions = piece.frame.scaling, piece.frame.directions
            s, r = scaling(x), directions.shape[1]
            # A coordinate without noise is known only along its track, to within a step or so.
            neighbour = self.model.slice(jnp.where(row > 0, row - 1, 1)).frame.scaling.centre
            slack = 2 * jnp.abs(neighbour - scaling.centre)
            on_track = jnp.abs(x - scaling.centre) <= slack + 1e-5 * jnp.abs(x)
            projections = (s @ directions - piece.scaling.centre[-r:]) * piece.scaling.gain[-r:]
            i = self.model.basis.names().index("radius")
            typical, gain = piece.scaling.centre[i], piece.scaling.gain[i]
            # In many dimensions the cloud is a shell, and its centre is as foreign as its outside.
            shell = 2 * (jnp.sqrt(jnp.sum(s**2) / 2 * typical) - typical) * gain
            hollow = (shell < -_FAR_RADIUS) & (k > 0)
            inside = jnp.where(scaling.gain > 0, jnp.abs(s) <= _FAR, on_track)
            return (
                jnp.all(inside) & jnp.all(jnp.abs(projections) <= _FAR) & (shell <= _FAR) & ~hollow
            )

        among = jnp.any(jax.vmap(near)(jnp.minimum(jnp.stack([k, k + 1]), len(times) - 2)))
        end = times[-1] * (1 - _SAME_TIME)
        return (t >= 0) & (t <= times[-1] * (1 + _SAME_TIME)) & (among | (t >= end))

    def sample(self, key: Array, M: int) -> SampledPaths:
        """New paths from x0 under the problem's own drift."""
        problem, times = self.model.basis.problem, self.model.times
        start = from_x0(problem, seed_of(key), Stream.PATHS, times, jnp.arange(M, dtype=jnp.int32))
        x = forward_paths(problem, start, M, len(times) - 1).x

        def at_time(now: tuple) -> tuple[Array, Array]:
            t, x = now
            y, gradient = jax.vmap(self.at, (None, 0))(t, x)
            return y, jax.vmap(problem.z, (None, 0, 0))(t, x, gradient)

        return SampledPaths(times, x, *jax.lax.map(at_time, (times, x)))

    def _holding(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        model, (k, later) = self.model, self._bracket(t)
        problem = model.basis.problem

        def side(place: tuple[Array, State]) -> tuple[Scalar, State]:
            row, x = place
            piece = model.slice(row)
            value, gradient = evaluate(model.basis, piece, x)
            ahead = model.exercise[row] & (row > k) & (later < 1)
            return reflect(problem, piece, x, ahead, value, gradient)[:2]

        places = [(k, x), (k + 1, x)] + [(k + 1, problem.x0)] * (self.spread is None)
        values, gradients = jax.lax.map(side, tuple(map(jnp.stack, zip(*places, strict=True))))
        if self.spread is None:
            # The first slice has seen one point only, so it is the next one, tilted to fit there.
            offset = x - problem.x0
            value, gradient = self.y0 + self.grad0 @ offset, self.grad0
            if self.curved:
                value += values[1] - values[2] - gradients[2] @ offset
                gradient += gradients[1] - gradients[2]
            values = values[:2].at[0].set(jnp.where(k == 0, value, values[0]))
            gradients = gradients[:2].at[0].set(jnp.where(k == 0, gradient, gradients[0]))
        weights = jnp.stack([1 - later, later])
        return weights @ values, weights @ gradients

    def _bracket(self, t: Scalar) -> tuple[Array, Scalar]:
        """The step that holds t, and how far along it t is."""
        times = self.model.times
        k = jnp.clip(jnp.sum(times <= t * (1 + _SAME_TIME)) - 1, 0, len(times) - 2)
        along = (t - times[k]) * inverse(times[k + 1] - times[k])
        # On a node the clip would halve the derivative in t.
        still = jax.lax.stop_gradient(along)
        return k, jnp.clip(still, 0, 1) + (along - still)

    def _nearest(self, t: Scalar) -> Array:
        return jnp.argmin(jnp.abs(self.model.times - t))

    def _allowed(self, t: Scalar) -> Bool[Array, ""]:
        times, k = self.model.times, self._nearest(t)
        on_date = jnp.abs(times[k] - t) <= _SAME_TIME * times[-1]
        return self.model.exercise[k] & (on_date | jnp.all(self.model.exercise))
