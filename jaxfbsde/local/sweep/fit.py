"""Fitting one slice to the values and whole gradients at the particles."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ...runtime.refusal import UNTRANSFORMABLE
from ..model.features import Basis, Frame, standardised
from ..model.slice import Ridges, Slice, evaluate, tilted
from ..scaling import Scaling, finite, inverse, size, standardise
from .gauss_newton import P, Loss, Regression, Rows, assess, improve
from .start import feature_ridges, free_weights, moved_ridges, moved_trend, moved_warp, reseeded
from .trend import cloud_of, form_update, profile_update

_QUOTA, _PATIENCE = 0.25, 2
_ENOUGH = 1e-4
_HELD_OUT = 8  # one particle in this many
_OUTLIER = P(
    "OUT", 8.0
)  # times the mean squared residual: a particle beyond it must not steer the fit
_IDLE = 0.2  # of the squared residual: a ridge that explains less starts again
_LEAST_GAIN, _LEAST_GAIN_AT_T = P("GAIN", 0.1), P("GAINT", 0.02)
_GOOD_START = 0.03  # if the ridges leave more than this share of g, then g itself leads
# Bounds on the weight of the values beside the gradients. If g jumps, only they can be trusted.
_VALUE_WEIGHTS, _AFTER_JUMP, _AT_JUMP = (0.05, P("VMAX", 1.0)), P("AFTER", 2.0), P("ATJ", 10.0)


class Targets(NamedTuple):
    """u and ∇u at the points x, at time t."""

    t: Scalar
    x: Float[Array, "M d"]
    values: Float[Array, " M"]
    gradients: Float[Array, "M d"]
    is_terminal: Bool[Array, ""]


class Fit(NamedTuple):
    """A slice, what it leaves of the targets, and how it went."""

    slice: Slice
    missed_values: Float[Array, " M"]
    missed_gradients: Float[Array, "M d"]
    anchors_used: Scalar
    held_out: Scalar  # the share of the targets' variance that is left
    steps: Scalar


def fit_slice(basis: Basis, later: Slice, targets: Targets, jumps: Bool[Array, ""]) -> Fit:
    """Start from the next slice. Improve the ridges, then the trend, then the level."""
    x, dtype = targets.x, targets.x.dtype
    (M, d), names = x.shape, np.array(basis.names())
    frame = Frame(targets.t, standardise(x), jnp.mean(targets.values))
    columns = x.T
    s, width = jax.vmap(frame.scaling, 1, 1)(columns), inverse(frame.scaling.gain)

    # The regression sees the warp's shift, like x itself, in widths of the cloud.
    warp, warp_unit = moved_warp(later, frame), jnp.stack([jnp.ones_like(width), width])

    def raw_g(change: Array) -> tuple[Array, Array]:
        return jax.vmap(lambda x: basis.warped_g(frame, warp + change * warp_unit, x), 1, -1)(
            columns
        )

    raw = [raw_g(0 * warp), *jax.vmap(lambda x: basis.others(frame, x), 1, -1)(columns)]
    scaling = standardise(jnp.stack([values for values, _ in raw], axis=1))
    # A feature with a jump would fit the values and leave Z at zero.
    scaling = scaling._replace(
        gain=jnp.where(jumps & np.isin(names, ("g", "payoff")), 0.0, scaling.gain)
    )
    # At T the ridges must do without g, or they would learn nothing. If they can, it stays out.
    without_g = targets.is_terminal | (later.scaling.gain[0] == 0)
    gains = jnp.where(without_g & (names == "g"), 0.0, scaling.gain)

    def rows(feature: tuple[Array, Array], i: int) -> Rows:
        values, gradients = standardised(feature, scaling.centre[i], gains[i])
        return Rows(values, gradients * width[:, None])

    features = [rows(feature, i) for i, feature in enumerate(raw)]
    inputs = jnp.concatenate([s, jnp.stack([feature.values for feature in features])])
    ridges = moved_ridges(later, frame, Scaling(scaling.centre, gains), inputs)
    trend = moved_trend(later, frame)

    values, gradients = targets.values - frame.typical_y, targets.gradients * width
    unit = size(values) + d**0.5 * size(gradients)
    gain = inverse(unit)
    variation = jnp.mean(jnp.sum((gain * gradients) ** 2, axis=1) + (gain * values) ** 2)
    trend_values, trend_gradients = jax.vmap(lambda x: trend(frame.scaling, x))(x)
    data = Regression(
        s=s,
        warped_g=lambda change: rows(raw_g(change), 0),
        features=features[1:],
        targets=Rows(
            gain * (values - trend_values), gain * (gradients - trend_gradients * width).T
        ),
        free=free_weights(len(ridges.weights), d, len(names)),
        warps=_is_twice_differentiable(basis, frame),
    )
    ridges = Ridges(ridges.weights, gain * ridges.profiles, jnp.zeros_like(warp))

    seen = data._replace(warped_g=lambda _: features[0]).see(ridges)
    residual = data.residual(seen)
    at_jump = jumps & (later.is_terminal > 0)
    loss = _loss(s, residual, trend.form.ndim == 2, jumps, at_jump)
    weights, first = loss.cloud.weights, feature_ridges(len(names))
    k = np.arange(len(ridges.weights))

    def idle(best):
        unused = jnp.all(best.ridges.weights[:, :-1] == 0, axis=1)
        untried = jnp.all(best.ridges.profiles == 0, axis=1)
        return unused | (~untried & (best.explained < _IDLE * best.losses[0] / len(k)))

    def reseed(best, count):
        free = idle(best)
        chosen = free & (
            (k < first) | (jnp.cumsum(free & (k >= first)) <= _QUOTA * (len(k) - first) + 1)
        )
        values, gradients = best.projected
        badness = weights * (values**2 + jnp.sum(gradients**2, axis=0))
        return reseeded(basis.names(), best.ridges, chosen, seen.inputs, gradients, badness)

    least_gain = jnp.where(later.is_terminal > 0, _LEAST_GAIN_AT_T, _LEAST_GAIN).astype(dtype)
    patience = jnp.where(later.is_terminal > 0, _PATIENCE, 1)
    enough = _ENOUGH * variation * (1024 / M) ** 2 / jnp.where(targets.is_terminal, 10, 1)
    best, steps = improve(
        data, loss, assess(data, loss, ridges, seen), reseed, least_gain, patience, enough
    )
    ridges, residual, _, losses, _ = best
    held_out = losses[1] * inverse(variation)

    noise = jnp.maximum(losses[0], 0) * (weights @ weights) / d
    form, left = form_update(loss.cloud, residual.gradients, noise)
    profiles = profile_update(s, weights, left, noise)
    scale = unit * loss.projected
    trend = trend._replace(
        profiles=trend.profiles + scale * profiles, form=trend.form + scale * form
    )
    ridges = Ridges(ridges.weights, unit * ridges.profiles, warp + ridges.warp * warp_unit)

    whole = loss(Rows(gain * values, gain * gradients.T))[1]
    g_leads = targets.is_terminal & ~jumps & ~(losses[1] <= _GOOD_START * whole + 1e-6 * variation)
    only_g = np.zeros(ridges.profiles.shape, dtype)
    only_g[0, 0] = 1
    own = np.arange(ridges.weights.size).reshape(ridges.weights.shape) == d
    ridges = ridges._replace(
        weights=jnp.where(g_leads & own, 1 / 3, ridges.weights),
        profiles=jnp.where(g_leads, only_g * 3 * inverse(scaling.gain[0]), ridges.profiles),
    )
    trend = jax.tree.map(lambda part: jnp.where(g_leads, 0.0, part), trend)

    fitted = Slice(
        frame=frame,
        scaling=Scaling(scaling.centre, jnp.where(g_leads, scaling.gain, gains)),
        mean_gradients=jnp.stack([jnp.mean(f.gradients, 1) for f in features]) * frame.scaling.gain,
        ridges=ridges,
        argument_scaling=later.argument_scaling,
        trend=trend,
        y_range=later.y_range,
        is_terminal=jnp.zeros((), dtype),
    )
    found = jax.vmap(lambda x: evaluate(basis, fitted, x))(x)
    missed, missed_gradients = targets.values - found.value, targets.gradients - found.gradient
    tilt = jnp.where(at_jump, 0.0, jnp.mean(missed_gradients, axis=0))
    missed -= (x - frame.scaling.centre) @ tilt
    fitted = tilted(fitted, frame.scaling.centre, jnp.mean(missed), tilt)
    fitted = fitted._replace(
        argument_scaling=standardise(found.arguments), is_terminal=targets.is_terminal.astype(dtype)
    )
    used = jnp.sum(~idle(best)[first:]).astype(dtype)
    return Fit(
        fitted,
        missed - jnp.mean(missed),
        missed_gradients - tilt,
        used,
        held_out,
        steps.astype(dtype),
    )


def _loss(
    s: Array, residual: Rows, full: bool, jumps: Array, at_jump: Array
) -> tuple[Loss, Float[Array, " M"]]:
    """Weights that suit the residual before the fit, and each particle's squared residual."""
    d, M = s.shape
    values = (residual.values - jnp.mean(residual.values)) ** 2
    gradients = jnp.sum(
        (residual.gradients - jnp.mean(residual.gradients, 1, keepdims=True)) ** 2, 0
    )
    balance = jnp.sqrt(jnp.mean(gradients) / d * inverse(jnp.mean(values)))
    value_weight = jnp.where(
        jumps, jnp.where(at_jump, _AT_JUMP, _AFTER_JUMP), jnp.clip(balance, *_VALUE_WEIGHTS)
    ).astype(s.dtype)
    badness = gradients + value_weight**2 * values
    weights = 1 / jnp.maximum(badness * inverse(_OUTLIER * jnp.mean(badness)), 1) ** 2
    weights = jnp.where(jumps, 1.0, weights)
    held = jnp.arange(M, dtype=jnp.int32) % _HELD_OUT == _HELD_OUT - 1
    train, held_out = (
        w / jnp.sum(w) for w in (jnp.where(held, 0, weights), jnp.where(held, weights, 0))
    )
    projected = jnp.where(at_jump, 0, 1).astype(s.dtype)
    return Loss(cloud_of(s, train, full), held_out, value_weight, projected)


def _is_twice_differentiable(basis: Basis, frame: Frame) -> bool:
    """Whether JAX can transpose the derivative of ∇g. It cannot pass a rule that calls back, say."""
    x = basis.problem.x0

    def gradient(warp: Array) -> Array:
        return basis.warped_g(frame, warp, x)[1]

    try:
        jax.eval_shape(jax.grad(lambda warp: jnp.sum(gradient(warp))), jnp.stack([x, x]))
    except UNTRANSFORMABLE:
        return False
    return True
