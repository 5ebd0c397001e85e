"""Fitting one slice to the values and whole gradients at the particles.

Ridges follow a shape that changes, and g as a feature would compete with them. But what they miss
of g stays in every slice, and grows outside the cloud. So g is used if they fail to learn it at T.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..equation.system import payoffs
from ..model.features import Basis, Feature, Frame, standardised
from ..model.profiles import WIDE
from ..model.slice import Ridges, Slice, Trend, in_own_units, tilted
from ..runtime.forms import by_form
from ..runtime.loops import row_of, select
from ..runtime.refusal import UNTRANSFORMABLE
from ..scaling import Scaling, finite, inverse, size, standardise
from ..tracing.analysis import reads
from .gauss_newton import Candidate, assess, improve
from .loss import Data, Emphasis, Loss, Rows, loss_for
from .preconditioner import LARGE_CLOUD
from .seeds import feature_ridges, free_weights, idle_ridges, reseeded
from .start import moved_ridges, moved_trend, moved_warp
from .trend import Vectors, form_update, profile_update

# If the ridges leave more of g than this share of what a quadratic does, they have not learnt it.
# They may leave more if g is made of kinks or has a hinge, which no warp can smooth.
_GOOD_START, _FAIR_START = 0.03, 0.5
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


def fit_slice(basis: Basis, later: Slice, sample: Sample, emphasis: Emphasis) -> Fit:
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

    def with_g() -> Slice:
        is_kinked = emphasis.is_hinged | (not is_curved(basis))
        is_learnt = _has_learnt(loss, whole, best, is_kinked, goal + 1e-8 * variation)
        return select(is_learnt, fitted, _led_by_g(fitted, gains[0]))

    fitted = lax.cond(sample.is_terminal & ~emphasis.jumps, with_g, lambda: fitted)
    used = jnp.sum(~idle_ridges(best)[feature_ridges(len(names)) :], dtype=x.dtype)
    return Fit(
        fitted, values, gradients, used, best.losses[1] * inverse(variation), steps.astype(x.dtype)
    )


def fit_point(basis: Basis, later: Slice, sample: Sample) -> Fit:
    """Where the particles coincide, the slice is the next one, tilted to fit their means."""
    zero = jnp.zeros_like(sample.t)
    now = later._replace(frame=later.frame._replace(t=zero), is_terminal=zero)
    value, gradient, _ = in_own_units(basis, now, sample.x[0])
    missed = jnp.mean(sample.values) - value, jnp.mean(sample.gradients, axis=0) - gradient
    now = tilted(now, basis.transform.coordinates(sample.x[0])[0], *missed)
    return Fit(now, jnp.zeros_like(sample.values), jnp.zeros_like(sample.x), zero, zero, zero)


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


@by_form
def is_curved(basis: Basis) -> bool:
    """Whether JAX finds curvature in g. It sees none if g is piecewise linear, or calls back."""
    problem = basis.problem

    def bend(along: State) -> State:
        return jax.vjp(jax.grad(lambda x: jnp.sum(payoffs(problem, x))), problem.x0)[1](along)[0]

    try:
        return reads(bend, problem.x0)[0]
    except UNTRANSFORMABLE:
        return False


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


def _has_learnt(loss: Loss, g: Rows, best: Candidate, is_kinked: Array, floor: Scalar) -> Array:
    """Whether the ridges fit g well enough to do without it."""
    excess = best.losses - jnp.where(is_kinked, _FAIR_START, _GOOD_START) * loss.means(loss.rows(g))
    # A small loss in training shows that the shapes suit g. Later slices see new particles, which
    # mend the overfitting.
    is_trusted = ~is_kinked & (len(g.values) >= LARGE_CLOUD)
    return jnp.where(is_trusted, jnp.mean(excess), excess[1]) <= floor


def _led_by_g(fitted: Slice, g_gain: Scalar) -> Slice:
    """The slice that is g itself. The other ridges keep only their directions."""
    (weights, profiles, warp), (centres, gains) = fitted.ridges, fitted.scaling
    weights = weights.at[0, warp.shape[1]].set(WIDE)
    profiles = jnp.zeros_like(profiles).at[0, 0].set(inverse(WIDE * g_gain))
    arguments = fitted.argument_scaling
    return fitted._replace(
        scaling=Scaling(centres, gains.at[0].set(g_gain)),
        ridges=Ridges(weights, profiles, warp),
        argument_scaling=arguments._replace(gain=arguments.gain.at[0].set(1 / WIDE)),
        trend=jax.tree.map(jnp.zeros_like, fitted.trend),
    )
