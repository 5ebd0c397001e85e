"""Fitting the ridges to values and whole gradients, by damped Gauss–Newton steps.

Whatever a quadratic could explain is projected out of the residual (variable projection; Golub and
Pereyra, 1973), so the ridges spend nothing on it. Each step is a few iterations of preconditioned
conjugate gradients. The particles lie along the last axis, where the CPU's vectors run.
"""

import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Scalar

from ..model.profiles import curvature, orthonormal_profiles, with_slope
from ..model.slice import Ridges
from ..scaling import finite, inverse
from .dense import whitener
from .trend import Cloud, Field

P = lambda name, default: type(default)(os.environ.get(name, default))
_MOST_STEPS, _ITERATIONS, _HALVINGS = P("STEPS", 20), P("ITS", 6), 3
_BLOCK = 16  # ridges whose profiles the preconditioner treats together
_PROFILE_DAMPING, _WEIGHT_DAMPING = (
    P("DAMP", 1e-3),
    P("WDAMP", 0.1),
)  # relative to the curvature of the loss
_TRUST = 0.005  # of the loss: the price of turning a ridge right round
_ROUGH = 0.3
_DECAY = P("DECAY", 1.0)

Values = Float[Array, " M"]


class Rows(NamedTuple):
    """A value and a gradient at each particle."""

    values: Values
    gradients: Field


class Seen(NamedTuple):
    """The ridges at the particles."""

    inputs: Float[Array, "d+p+1 M"]
    feature_gradients: list[Field]
    arguments: Float[Array, "K M"]
    slopes: Float[Array, "K M"]
    rows: Rows


class Regression(NamedTuple):
    """The data of one fit, with x in units of the cloud's width and u in units of its variation."""

    s: Field
    warped_g: Callable[[Array], Rows]
    features: list[Rows]  # after g
    targets: Rows
    free: np.ndarray  # marks the weights that may move
    warps: bool  # whether the warp may

    def see(self, ridges: Ridges) -> Seen:
        """The ridges' sum and its gradient, and the steps on the way."""
        features = [self.warped_g(ridges.warp), *self.features]
        values = jnp.stack([*(f.values for f in features), jnp.ones_like(self.s[0])])
        inputs, along = jnp.concatenate([self.s, values]), [f.gradients for f in features]
        arguments = ridges.weights @ inputs
        heights, slopes = with_slope(ridges.profiles[:, None], arguments)
        rows = Rows(jnp.sum(heights, axis=0), _chain(ridges.weights.T @ slopes, along))
        return Seen(inputs, along, arguments, slopes, rows)

    def residual(self, seen: Seen) -> Rows:
        """What the ridges leave of the targets."""
        return jax.tree.map(jnp.subtract, self.targets, seen.rows)


class Loss(NamedTuple):
    """How residuals are weighed."""

    cloud: Cloud  # with the weights of the particles that train
    held_out: Values  # the weights of the others
    value_weight: Scalar
    projected: Scalar  # 1, or 0 if the gradients are too noisy to say what a quadratic explains

    def rows(self, residual: Rows) -> Rows:
        """The residual, less a quadratic."""
        values, gradients = self.cloud.affine_part(residual.gradients)
        values = residual.values - self.projected * values
        values = self.value_weight * (values - values @ self.cloud.weights)
        return Rows(values, residual.gradients - self.projected * gradients)

    def __call__(self, residual: Rows) -> Float[Array, "2"]:
        """The mean square, over the particles that train and over those that are held out."""
        values, gradients = self.rows(residual)
        squares = values**2 + jnp.sum(gradients**2, axis=0)
        return jnp.stack([self.cloud.weights, self.held_out]) @ squares


def _chain(shares: Float[Array, "d+p+1 M"], feature_gradients: list[Field]) -> Field:
    """The gradient of a function of the inputs, from its derivative in each."""
    d = len(feature_gradients[0])
    return sum((shares[d + i] * along for i, along in enumerate(feature_gradients)), shares[:d])


class Candidate(NamedTuple):
    """Some ridges, and how well they do."""

    ridges: Ridges
    residual: Rows
    projected: Rows  # the residual as the loss sees it
    losses: Float[Array, "2"]
    explained: Float[Array, " K"]  # the mean squared gradient of each ridge, beyond a quadratic's


def assess(data: Regression, loss: Loss, ridges: Ridges, seen: Seen) -> Candidate:
    residual, weights = data.residual(seen), loss.cloud.weights
    projected = loss.rows(residual)
    lengths = jnp.sum(ridges.weights[:, :-1] ** 2, axis=1)
    explained = lengths * (nonlinear_part(ridges, seen, weights) ** 2 @ weights)
    squares = projected.values**2 + jnp.sum(projected.gradients**2, axis=0)
    return Candidate(
        ridges, residual, projected, jnp.stack([weights, loss.held_out]) @ squares, explained
    )


def improve(
    data: Regression,
    loss: Loss,
    start: Candidate,
    reseed: Callable,
    least_gain: Scalar,
    patience: Array,
    enough: Scalar,
) -> tuple[Candidate, Array]:
    """Take steps while each lowers the held-out loss by this share."""

    def step(state: tuple) -> tuple:
        best, count, failures = state
        ridges = reseed(best, count)
        change = _direction(data, loss, ridges)

        def shorter(search: tuple) -> tuple:
            length = search[0] / 2
            trial = jax.tree.map(lambda a, b: a + length * b, ridges, change)
            return length, assess(data, loss, trial, data.see(trial))

        def worse(search: tuple) -> Array:
            return ~(jnp.sum(search[1].losses) < jnp.sum(best.losses))

        search = jnp.full_like(least_gain, 2), best
        search = lax.while_loop(lambda s: worse(s) & (s[0] > 2.0**-_HALVINGS), shorter, search)
        found = jax.tree.map(lambda a, b: jnp.where(worse(search), a, b), best, search[1])
        gained = found.losses[1] < (1 - least_gain) * best.losses[1]
        return found, count + 1, jnp.where(gained, 0, failures + 1)

    state = start, jnp.int32(0), jnp.int32(0)
    return lax.while_loop(
        lambda s: (s[2] < patience) & (s[0].losses[0] > enough) & (s[1] < _MOST_STEPS), step, state
    )[:2]


def _direction(data: Regression, loss: Loss, ridges: Ridges) -> tuple[Ridges, Float[Array, "2"]]:
    """The Gauss–Newton step, and the losses before it."""
    seen, (d, M), weights = data.see(ridges), data.s.shape, loss.cloud.weights
    basis = orthonormal_profiles(ridges.profiles.shape[1])
    terms = with_slope(basis.astype(data.s.dtype)[None, :, None], seen.arguments[:, None])
    bends = curvature(ridges.profiles[:, None], seen.arguments)
    on_g = ridges.weights[:, d]

    if data.warps:
        _, rewarp = jax.linearize(data.warped_g, ridges.warp)

    still = jax.tree.map(jnp.zeros_like, seen.rows)

    def jacobian(change: Ridges) -> Rows:
        moved = change.weights @ seen.inputs
        if data.warps:
            g = lax.cond(jnp.any(on_g != 0), rewarp, lambda _: still, change.warp)
            moved += on_g[:, None] * g.values
        heights, slopes = (jnp.einsum("kj,kjm->km", change.profiles, term) for term in terms)
        shares = ridges.weights.T @ (slopes + bends * moved) + change.weights.T @ seen.slopes
        gradients = _chain(shares, seen.feature_gradients)
        if data.warps:
            gradients += (on_g @ seen.slopes) * g.gradients
        return loss.rows(Rows(jnp.sum(heights + seen.slopes * moved, axis=0), gradients))

    def pulled_back(rows: Rows) -> Array:
        weighted = Rows(rows.values * weights, rows.gradients * weights)
        return finite(ravel_pytree(jax.linear_transpose(jacobian, ridges)(weighted)[0])[0])

    residual = data.residual(seen)
    before = loss(residual)
    metric = _Metric.at(data, loss, ridges, seen, terms, bends, before[0])
    damping, unravel = ravel_pytree(metric.damping)
    coefficients = ridges.profiles @ np.linalg.inv(basis).astype(data.s.dtype)
    pull = jax.tree.map(jnp.zeros_like, ridges)._replace(profiles=metric.decay * coefficients)
    change = _conjugate_gradients(
        lambda v: pulled_back(jacobian(unravel(v))) + damping * v,
        pulled_back(loss.rows(residual)) - ravel_pytree(pull)[0],
        lambda v: ravel_pytree(metric.solve(unravel(v)))[0],
    )
    change = unravel(change)
    return change._replace(profiles=change.profiles @ basis.astype(data.s.dtype))


class _Metric(NamedTuple):
    """An approximation of the loss's curvature, and the damping that goes with it."""

    damping: Ridges
    decay: Float[Array, "K 1"]  # the part of the profiles' damping that pulls them to zero
    weight_gains: Float[Array, "K d+p+1"]
    whiteners: Float[Array, "blocks n n"]
    warp_gains: Float[Array, "2 d"]

    @staticmethod
    def at(
        data: Regression,
        loss: Loss,
        ridges: Ridges,
        seen: Seen,
        terms: tuple[Array, Array],
        bends: Array,
        level: Scalar,
    ) -> "_Metric":
        (d, M), weights, (K, J) = data.s.shape, loss.cloud.weights, ridges.profiles.shape
        on_s, on_features = ridges.weights[:, :d], ridges.weights[:, d:-1]
        steepness = jnp.stack([jnp.sum(along**2, axis=0) for along in seen.feature_gradients])
        lengths = jnp.sum(on_s**2, axis=1)[:, None] + on_features**2 @ steepness
        length = lengths @ weights
        slopes, bends = nonlinear_part(ridges, seen, weights), bends - (bends @ weights)[:, None]
        turning = slopes**2 @ weights
        sliding = (lengths * bends**2) @ weights + loss.value_weight**2 * turning
        inputs = jnp.concatenate([jnp.ones(d, level.dtype), steepness @ weights, 0 * level[None]])
        on_weights = turning[:, None] * inputs + sliding[:, None]
        variance = jnp.sum(ridges.weights[:, :-1] ** 2, axis=1)
        weight_damping = (
            _WEIGHT_DAMPING * on_weights + (_TRUST * level * inverse(variance))[:, None]
        )

        share = (ridges.weights[:, d] @ seen.slopes) * seen.feature_gradients[0]
        on_warp = share**2 @ weights
        on_warp = (on_warp + jnp.mean(on_warp)) * np.array([[1], [d**0.5]], level.dtype)
        warp_damping = _PROFILE_DAMPING * on_warp + _TRUST * level

        inverse_basis = np.linalg.inv(orthonormal_profiles(J)).astype(level.dtype)
        energy = jnp.mean((ridges.profiles @ inverse_basis) ** 2, axis=1) * length
        noise = _DECAY * level / M
        rough = 1 + _ROUGH * (np.arange(J, dtype=level.dtype) / 4) ** 4
        decay = (length * noise * inverse(energy + level / J))[:, None] * rough
        profile_damping = (
            decay + length[:, None] * (_PROFILE_DAMPING + 1 / M) * rough + (length == 0)[:, None]
        )

        means = jnp.stack([along @ weights for along in seen.feature_gradients])
        units = (on_s + on_features @ means) * inverse(jnp.sqrt(length))[:, None]
        blocks = -(-K // _BLOCK)
        size = -(-K // blocks)

        def blocked(array: Array, fill: float = 0.0) -> Array:
            padding = [(0, blocks * size - K)] + [(0, 0)] * (array.ndim - 1)
            return jnp.pad(array, padding, constant_values=fill).reshape(blocks, size, -1)

        def gram(rows: Float[Array, "K J M"]) -> Array:
            rows = blocked(rows).reshape(blocks, size * J, M)
            return rows @ jnp.swapaxes(rows, 1, 2)

        cosines = jnp.einsum("bkd,bld->bkl", blocked(units), blocked(units))
        cosines = jnp.where(np.eye(size, dtype=bool), 1.0, cosines)
        cosines = jnp.repeat(jnp.repeat(cosines, J, axis=1), J, axis=2)
        centred = terms[0] - (terms[0] @ weights)[..., None]
        moments = cosines * gram(terms[1] * jnp.sqrt(lengths * weights)[:, None])
        moments += gram(centred * (loss.value_weight * jnp.sqrt(weights)))
        diagonal = blocked(profile_damping, 1.0).reshape(blocks, -1)
        diagonal += 1e-5 * jnp.diagonal(moments, axis1=1, axis2=2)
        moments += diagonal[:, None] * np.eye(size * J, dtype=level.dtype)
        return _Metric(
            Ridges(weight_damping, profile_damping, warp_damping),
            decay,
            jnp.where(data.free, inverse(on_weights + weight_damping), 0.0),
            finite(jax.vmap(whitener)(moments)),
            inverse(on_warp + warp_damping) * data.warps,
        )

    def solve(self, right: Ridges) -> Ridges:
        """The inverse of the approximation, times a vector."""
        blocks, n, _ = self.whiteners.shape
        flat = right.profiles.ravel()
        white = jnp.einsum(
            "bij,bj->bi", self.whiteners, jnp.pad(flat, (0, blocks * n - len(flat))).reshape(-1, n)
        )
        profiles = jnp.einsum("bi,bij->bj", white, self.whiteners).ravel()[: len(flat)]
        return Ridges(
            self.weight_gains * right.weights,
            profiles.reshape(right.profiles.shape),
            self.warp_gains * right.warp,
        )


def nonlinear_part(ridges: Ridges, seen: Seen, weights: Values) -> Float[Array, "K M"]:
    """Each ridge's slope, less the part that is affine in its argument."""
    slopes, a = (rows - (rows @ weights)[:, None] for rows in (seen.slopes, seen.arguments))
    slopes -= a * (((slopes * a) @ weights) * inverse(a**2 @ weights))[:, None]
    plane = jnp.all(ridges.weights[:, len(seen.rows.gradients) : -1] == 0, axis=1)
    return jnp.where(plane[:, None], slopes, seen.slopes)


def _conjugate_gradients(operator: Callable, right: Array, precondition: Callable) -> Array:
    """A fixed number of iterations from zero. JAX's own would compile the operator twice."""

    def iterate(_: int, state: tuple) -> tuple:
        x, residual, direction, last = state
        steepest = precondition(residual)
        size = residual @ steepest
        direction = steepest + size * inverse(last) * direction
        image = operator(direction)
        length = size * inverse(direction @ image)
        return x + length * direction, residual - length * image, direction, size

    zero = jnp.zeros_like(right)
    return lax.fori_loop(0, _ITERATIONS, iterate, (zero, right, zero, zero[0]))[0]
