"""Fitting one slice to the values and whole gradients at the particles."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..model.features import Basis, Feature, Frame, standardised
from ..model.slice import Ridges, Slice, Trend, in_own_units, tilted
from ..runtime.loops import row_of, select
from ..scaling import Scaling, finite, inverse, size, standardise
from .gauss_newton import Candidate, assess, improve
from .loss import Data, Emphasis, Loss, Rows, loss_for
from .seeds import feature_ridges, free_weights, idle_ridges, reseeded
from .start import moved_ridges, moved_trend, moved_warp
from .terminal_feature import (
    Misfit,
    can_compare,
    change_of_shape,
    has_learnt,
    is_curved,
    started_from_g,
)
from .trend import Vectors, form_update, profile_update

_WILD = 25.0  # under heavy tails, a squared error this far above the usual is left out of a mean
_POLE = 30.0  # the mean of a squared slope over its median, above which the slope seems unbounded


class Sample(NamedTuple):
    """u and ∇u at the points x, at time t, in the model's units."""

    t: Scalar
    x: Float[Array, "M d"]
    values: Float[Array, " M"]
    gradients: Float[Array, "M d"]
    weights: Float[Array, " M"]
    is_typical: Bool[Array, " M"]  # or sent off on purpose, to where the fit is poorer
    is_terminal: Bool[Array, ""]


class Fit(NamedTuple):
    """A slice, what it leaves of the sample, and how it went."""

    slice: Slice
    missed_values: Float[Array, " M"]
    missed_gradients: Float[Array, "M d"]
    anchors_used: Scalar
    held_out: Scalar  # the share of the targets' mean square that is left
    steps: Scalar
    misfit: Misfit


def fit_slice(
    basis: Basis, later: Slice, sample: Sample, emphasis: Emphasis, prefers_g: Array
) -> Fit:
    """Start from the next slice. Improve the ridges, then the trend, then the level."""
    x, d, names = basis.transform.coordinates(sample.x)[0], sample.x.shape[1], basis.names()
    frame = Frame(sample.t, standardise(x), jnp.mean(sample.values))
    s, width, warp = frame.scaling(x).T, inverse(frame.scaling.gain), moved_warp(later, frame)
    found = jax.vmap(functools.partial(basis.features, frame, warp))(sample.x)
    centres, gains = standardise(jnp.stack([values for values, _ in found], axis=1))
    unused = _unused(np.array(names), found, width, later, sample.is_terminal, emphasis)
    scaling = Scaling(centres, jnp.where(unused, 0.0, gains))

    def as_rows(feature: Feature, i: int) -> Rows:
        values, gradients = standardised(feature, *row_of(scaling, i))
        return Rows(values, (gradients * width).T)

    def rewarped(change: Array) -> Array:
        return warp + change * jnp.stack([jnp.ones_like(width), width])

    def warped_g(change: Array) -> Rows:
        return as_rows(
            jax.vmap(functools.partial(basis.warped_g, frame, rewarped(change)))(sample.x), 0
        )

    features = [as_rows(feature, i) for i, feature in enumerate(found)]
    inputs = jnp.concatenate([s, jnp.stack([rows.values for rows in features])])
    ridges, trend = moved_ridges(later, frame, scaling, inputs), moved_trend(later, frame)
    whole = Rows(sample.values - frame.typical_y, (sample.gradients * width).T)
    unit = size(whole.values) + d**0.5 * size(whole.gradients)
    gain, (values, gradients) = inverse(unit), jax.vmap(trend.__call__, (None, 0))(frame.scaling, x)
    rest = Rows(gain * (whole.values - values), gain * ((sample.gradients - gradients) * width).T)
    whole = Rows(gain * whole.values, gain * whole.gradients)
    free = free_weights(len(ridges.weights), d, names)
    data = Data(s, features, warped_g if is_curved(basis) else None, rest, free)
    ridges = Ridges(ridges.weights, gain * ridges.profiles, jnp.zeros_like(warp))

    seen = data.see(ridges, is_warped=False)
    loss = loss_for(s, data.residual(seen), emphasis, sample.weights, trend.form.ndim == 2)
    variation = jnp.mean(whole.squares())
    goal = variation * emphasis.tolerance

    def reseed(best: Candidate) -> Ridges:
        return reseeded(names, best, seen.inputs, loss.cloud.weights)

    best, steps = improve(data, loss, assess(data, loss, ridges, seen), reseed, goal, emphasis)
    weights, profiles, change = best.ridges
    more = _trend_update(s, loss, best, jnp.where(emphasis.at_jump(), 0.0, unit))
    fitted = later._replace(
        frame=frame,
        scaling=scaling,
        mean_gradients=jnp.stack([jnp.mean(f.gradients, 1) for f in features]) * frame.scaling.gain,
        ridges=Ridges(weights, unit * profiles, rewarped(change)),
        argument_scaling=standardise((weights @ seen.inputs).T),
        trend=jax.tree.map(jnp.add, trend, more),
        is_terminal=sample.is_terminal.astype(x.dtype),
    )
    values, gradients = jax.vmap(more.__call__, (None, 0))(frame.scaling, x)
    values = frame.typical_y + unit * best.residual.values - values
    # Along a coordinate in which the particles do not differ, only the trend has a slope.
    left = jnp.where(
        width > 0,
        unit * best.residual.gradients.T * frame.scaling.gain,
        sample.gradients - trend.slope,
    )
    fitted, values, gradients = _centred(basis, fitted, sample, emphasis, values, left - gradients)

    held_out, zero = best.losses[1] * inverse(variation), jnp.zeros_like(variation)

    def at_T() -> tuple[Slice, Misfit]:
        is_kinked = emphasis.is_hinged | (not is_curved(basis))
        is_learnt = has_learnt(loss, whole, best, is_kinked, goal + 1e-8 * variation) & ~prefers_g
        counts = is_learnt & ~(is_kinked | emphasis.jumps) & can_compare(basis, len(x))
        start = select(is_learnt | emphasis.jumps, fitted, started_from_g(fitted, gains[0]))
        return start, Misfit(jnp.where(counts, held_out, 0.0), zero)

    def before_T() -> tuple[Slice, Misfit]:
        if not can_compare(basis, len(x)):
            return fitted, Misfit(zero, zero)
        of_g = finite(gains[0] * found[0][1] * width).T
        changed = change_of_shape(loss.cloud, whole.gradients, of_g) * inverse(variation)
        return fitted, Misfit(zero, changed)

    fitted, misfit = lax.cond(sample.is_terminal, at_T, before_T)
    used = jnp.sum(~idle_ridges(best)[feature_ridges(len(names)) :], dtype=x.dtype)
    return Fit(fitted, values, gradients, used, held_out, steps.astype(x.dtype), misfit)


def fit_point(basis: Basis, later: Slice, sample: Sample) -> Fit:
    """Where the particles coincide, the slice is the next one, tilted to fit their means."""
    zero = jnp.zeros_like(sample.t)
    now = later._replace(frame=later.frame._replace(t=zero), is_terminal=zero)
    value, gradient, _ = in_own_units(basis, now, sample.x[0])
    missed = jnp.mean(sample.values) - value, jnp.mean(sample.gradients, axis=0) - gradient
    now = tilted(now, basis.transform.coordinates(sample.x[0])[0], *missed)
    left = jnp.zeros_like(sample.values), jnp.zeros_like(sample.x)
    return Fit(now, *left, zero, zero, zero, Misfit(zero, zero))


def _unused(
    names: np.ndarray,
    features: list[Feature],
    width: State,
    later: Slice,
    is_terminal: Array,
    emphasis: Emphasis,
) -> Bool[Array, " p"]:
    """Marks the features that this slice does without."""
    # At T the ridges would learn nothing beside g, or beside what is built from it.
    unused = is_terminal & ~np.isin(names, ["switch", "f", "radius", "maximum", "user"])
    unused |= (later.scaling.gain[0] == 0) & (names == "g")
    for i in np.flatnonzero(names == "switch"):
        is_idle = _is_idle(features[i], width, later.scaling.gain[i], is_terminal)
        unused |= is_idle & (names == "switch")
    # Beside a jump, an obstacle would fit the values and leave Z at zero.
    return unused | (emphasis.jumps & (names == "payoff"))


def _is_idle(switch: Feature, width: Array, later_gain: Scalar, is_terminal: Array) -> Array:
    """Whether a switch had poles at T and is still not crossed, as under a cap on a logarithm.

    It marks no kink then, and its curvature would give the control variates heavy tails.
    """
    values, gradients = switch
    squares = jnp.sum(finite(gradients * width) ** 2, axis=1)
    has_poles = 2 * jnp.sum(_POLE * squares < jnp.mean(squares)) > len(squares)
    is_crossed = jnp.any(values <= 0) & jnp.any(values >= 0)
    return jnp.where(is_terminal, has_poles, later_gain == 0) & ~is_crossed


def _trend_update(s: Vectors, loss: Loss, best: Candidate, scale: Scalar) -> Trend:
    noise = best.losses[0] * loss.cloud.mean(loss.cloud.weights) / len(s)
    form, left = form_update(loss.cloud, best.residual.gradients, noise)
    profiles = profile_update(loss.cloud, s, left, noise)
    return Trend(scale * profiles, scale * form, jnp.zeros_like(s[:, 0]), jnp.zeros_like(scale))


def _centred(
    basis: Basis, fitted: Slice, sample: Sample, emphasis: Emphasis, values: Array, gradients: Array
) -> tuple[Slice, Float[Array, " M"], Float[Array, "M d"]]:
    """The slice, tilted so that it leaves no mean on the typical particles; and what it leaves."""
    (centre, gain), counts = fitted.frame.scaling, sample.is_typical
    if basis.problem.obstacle is None:
        squares = jnp.sum((gradients * inverse(gain)) ** 2, axis=1)
        counts &= ~basis.transform.bends() | (squares <= _WILD * jnp.mean(jnp.sqrt(squares)) ** 2)
    shares = jnp.where(counts, sample.weights, 0.0)[:, None]
    tilt = jnp.sum(jnp.where(shares > 0, shares * gradients, 0.0), axis=0) / jnp.sum(shares)
    tilt = jnp.where(emphasis.at_jump(), 0.0, finite(tilt))
    values -= jnp.sum((basis.transform.coordinates(sample.x)[0] - centre) * tilt, axis=1)
    level = jnp.mean(values, where=sample.is_typical)
    return tilted(fitted, centre, level, tilt), values - level, gradients - tilt
