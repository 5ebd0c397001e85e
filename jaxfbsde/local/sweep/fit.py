"""Fitting one slice to the values and whole gradients at the particles."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.problem import without
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.kernels import Kernel
from ..model.features import LARGE_CLOUD, Basis, Feature, Frame
from ..model.slice import Evaluation, Ridges, Slice, Trend, from_features, tilted
from ..scaling import Scaling, finite, inverse, size, standardise
from ..stopping import stopping_rules
from .gauss_newton import Candidate, Goal, assess, improve
from .lead import has_learnt, is_g_alone, led_by_g
from .loss import Data, Loss, Shape, loss_for
from .rows import Rows
from .seeds import feature_ridges, free_weights, idle_ridges, reseeded
from .start import moved_ridges, moved_trend, moved_warp
from .trend import form_update, profile_update
from .warp import WarpedG, as_rows, is_curved

# A loss below (_ENOUGH / particles)² of the targets' mean square is not worth a step.
_ENOUGH = 10.0
# The loss that a slack may excuse. In many dimensions the steps of a fresh path leave more noise.
_HARMLESS = 1e-3
_LEAST_SLACK = 0.25
# Of that loss, if the slices' errors add up: in the upper bound, or in the logarithm of u.
_EXACTING = 0.03
_BETWEEN_MODES = 0.003  # the span of u is then vast beside the differences that weigh them
# The fit of g, and the first after it, find the directions that all others start from.
_LEAST_GAIN, _LEAST_GAIN_NEAR_T = 0.1, 0.02
_ITERATIONS, _MORE_ITERATIONS = 5, 10
# A lean fit is soon solved. It ends far under its goal, so it may drift above that between steps.
_LEAN_ITERATIONS, _LEAN_LEEWAY = 2, 2.0
# NumPy takes about three times as long as XLA, whose kernel takes some seconds to compile.
_MOST_FOR_NUMPY = 512  # particles
_WILD = 25.0  # under heavy tails, a squared error this far above the usual is left out of a mean
_POLE = 30.0  # the mean of a squared slope over its median, above which the slope seems unbounded


class Targets(NamedTuple):
    """u and ∇u at the points x, at time t, in the units of the chart."""

    t: Scalar
    x: Float[Array, "M d"]
    values: Float[Array, " M"]
    gradients: Float[Array, "M d"]
    is_typical: Bool[Array, " M"]  # or sent off on purpose, to where the fit is poorer
    is_terminal: Bool[Array, ""]
    loudness: Float[Array, " M"] | None  # what each particle's errors count for, if not all alike
    slack: Scalar  # above 1 if an error in the gradient would do little harm, and below if much
    enough: Scalar  # the share of loss that is not worth a step
    rough: Scalar  # if the slice will only guide the next sweep, the share of loss that it may keep


class Fit(NamedTuple):
    """A slice, what it leaves of the targets, and how it went."""

    slice: Slice
    missed_values: Float[Array, " M"]
    missed_gradients: Float[Array, "M d"]
    anchors_used: Scalar
    held_out: Scalar  # the share of the targets' mean square that is left
    steps: Scalar


class _Features(NamedTuple):
    """The features at the particles, as the regression sees them."""

    rows: list[Rows]
    scaling: Scaling
    g_gain: Scalar  # what g's gain is, or would be if it were in use
    g: WarpedG


def enough_loss(particles: int, slack: Scalar) -> Scalar:
    """The share of the targets' mean square that a fit to so many particles may leave."""
    enough = (_ENOUGH / particles) ** 2
    return xp.clip(slack * enough, _LEAST_SLACK * enough, max(_HARMLESS, enough))


def fit_slice(basis: Basis, later: Slice, targets: Targets, shape: Shape) -> Fit:
    """Start from the next slice. Improve the ridges, then the trend, then the level."""
    frame = Frame(targets.t, standardise(targets.x), xp.mean(targets.values))
    found = basis.features(frame, moved_warp(later, frame), targets.x)
    fit = _large_fit if len(targets.x) > _MOST_FOR_NUMPY else _fit
    return fit(_bare(basis), later, targets, shape, frame, found)


def _bare(basis: Basis) -> Basis:
    """Of the functions, only a curved g is left. So other problems can share the kernel."""
    unread = (
        "f",
        "mu",
        "sigma",
        "forward",
        "step",
        "boundary",
        "events",
        "jumps",
        "control",
        "system",
        *["g"] * (not is_curved(basis)),
    )
    problem = without(basis.problem, *unread)
    return dataclasses.replace(basis, problem=problem, user=None, line=None, wall_noise=None)


def _fit(
    basis: Basis, later: Slice, targets: Targets, shape: Shape, frame: Frame, found: list[Feature]
) -> Fit:
    x, (M, d), names = targets.x, targets.x.shape, basis.names()
    s, width = xp.columns(frame.scaling(x)), inverse(frame.scaling.gain)
    features = _features(basis, later, frame, targets, shape, found)
    inputs = xp.concatenate([s, xp.stack([rows.values for rows in features.rows])])
    ridges, trend = moved_ridges(later, frame, features.scaling, inputs), moved_trend(later, frame)

    values, gradients = targets.values - frame.typical_y, xp.columns(targets.gradients * width)
    unit = size(values) + d**0.5 * size(gradients)
    gain = inverse(unit)
    whole = Rows(gain * values, gain * gradients)
    rest = Rows(*(a - gain * b for a, b in zip(whole, trend.on_columns(s, width), strict=True)))
    data = Data(s, features.rows, None, rest, free_weights(len(ridges.weights), d, names))
    ridges = Ridges(ridges.weights, gain * ridges.profiles, xp.zeros_like(ridges.warp))
    seen, near_T = data.see(ridges), later.is_terminal > 0
    near_T = near_T if shape.is_new is None else near_T | shape.is_new
    loss = loss_for(s, data.residual(seen), trend.form, shape, near_T, targets.loudness)
    at_jump = shape.jumps & near_T
    if curved := basis.problem.g is not None and not basis.is_lean:
        g_share = loss.seen_share(features.rows[0].gradients) if M >= LARGE_CLOUD else None
        data = data._replace(warped_g=features.g, g_share=g_share)

    def reseed(best: Candidate) -> Ridges:
        return reseeded(names, best, seen, loss.cloud.weights)

    variation = xp.mean(whole.squares())
    care = xp.where(basis.chart.bends_values() | shape.may_stop, _EXACTING, 1.0)
    goal = _goal(variation, targets, xp.where(shape.is_split, _BETWEEN_MODES, care), near_T)
    if basis.is_lean:
        iterations = xp.where(near_T, goal.iterations, _LEAN_ITERATIONS)
        goal = goal._replace(loss=_LEAN_LEEWAY * goal.loss, iterations=iterations)
    is_settled = targets.is_terminal & is_g_alone(later)
    goal = goal._replace(loss=xp.where(is_settled, xp.inf, goal.loss))
    best, steps = improve(data, loss, assess(data, loss, ridges, seen), reseed, goal)

    weights, profiles, change = best.ridges
    fitted = later._replace(
        frame=frame,
        scaling=features.scaling,
        mean_gradients=xp.stack([xp.mean(f.gradients, 1) for f in features.rows])
        * frame.scaling.gain,
        ridges=Ridges(weights, unit * profiles, features.g.warp(change)),
        trend=_improved_trend(trend, s, loss, best, xp.where(at_jump, 0.0, unit)),
        is_terminal=xp.zeros_like(unit),
    )

    def at_T() -> Slice:
        floor = goal.loss + 1e-8 * variation
        learnt = has_learnt(loss, whole, best, shape.is_hinged | (not curved), floor)
        return flow.select(learnt & ~is_settled, fitted, led_by_g(fitted, features.g_gain))

    fitted = flow.cond(targets.is_terminal & ~shape.jumps, at_T, lambda: fitted)
    g, *others = found
    if curved and flow.may_hold(xp.any(change != 0)):
        g = basis.warped_g(frame, fitted.ridges.warp, x)
    used = xp.sum(~idle_ridges(best)[feature_ridges(len(names)) :], dtype=x.dtype)
    held_out = best.losses[1] * inverse(variation)
    centred = _centred(basis, fitted, from_features(fitted, x, [g, *others]), targets, at_jump)
    return Fit(*centred, used, held_out, steps.astype(x.dtype))


_large_fit = Kernel(_fit)


def _goal(variation: Scalar, targets: Targets, care: Scalar, near_T: Array) -> Goal:
    share, slack = care * targets.enough, targets.slack
    least_gain = xp.where(targets.rough > 0, 1.0, _LEAST_GAIN)  # no step gains all, so one is all
    return Goal(
        loss=variation * xp.maximum(share, targets.rough) / xp.where(near_T, 10.0, 1.0),
        least_gain=xp.where(near_T, _LEAST_GAIN_NEAR_T, least_gain),
        patience=xp.where(near_T, 2, 1),
        iterations=xp.where(near_T & (slack < 1), _MORE_ITERATIONS, _ITERATIONS),
    )


def _features(
    basis: Basis, later: Slice, frame: Frame, targets: Targets, shape: Shape, found: list[Feature]
) -> _Features:
    names, width = np.array(basis.names()), inverse(frame.scaling.gain)
    centres, gains = standardise(xp.stack([values for values, _ in found], axis=1))
    # At T the ridges must do without g, or they would learn nothing. If they can, it stays out.
    # And with it f on g, which would only compete with ridges that have learnt the same shapes.
    unused = (targets.is_terminal | (later.scaling.gain[0] == 0)) & np.isin(names, ["g", "f on g"])
    # At T they must do without the payoff too, which is mostly g again: its kink would outlast many
    # steps. And with a jump it would fit the values and leave Z at zero.
    unused |= (targets.is_terminal | shape.jumps) & (names == "payoff")
    if basis.landmarks:
        unused |= targets.is_terminal & np.isin(names, basis.landmarks)
    if basis.switch_count:
        i = basis.names().index("switch")
        is_idle = _is_idle(found[i], width, later.scaling.gain[i], targets.is_terminal)
        # The switch says all there is to a hinge, and features that resemble it would take a part.
        says_all = targets.is_terminal & shape.is_hinged & ~is_idle
        unused |= is_idle & (names == "switch") | says_all & np.isin(names, ["radius", "maximum"])
    scaling = Scaling(centres, xp.where(unused, 0.0, gains))
    scalings = list(map(Scaling, *scaling))
    rows = [as_rows(*each, width) for each in zip(found, scalings, strict=True)]
    g = WarpedG(basis, frame, targets.x, moved_warp(later, frame), scalings[0], rows[0])
    return _Features(rows, scaling, gains[0], g)


def _is_idle(switch: Feature, width: Array, later_gain: Scalar, is_terminal: Array) -> Array:
    """Whether a switch had poles at T and is still not crossed, as under a cap on a logarithm.

    It marks no kink then, and its curvature would give the fresh paths' controls heavy tails.
    """
    values, gradients = switch
    squares = xp.sum(finite(gradients * width) ** 2, axis=1)
    has_poles = 2 * xp.sum(_POLE * squares < xp.mean(squares)) > len(squares)
    is_crossed = xp.any(values <= 0) & xp.any(values >= 0)
    return xp.where(is_terminal, has_poles, later_gain == 0) & ~is_crossed


def _improved_trend(trend: Trend, s: Array, loss: Loss, best: Candidate, scale: Scalar) -> Trend:
    if not trend.form.size:
        return trend
    weights = loss.cloud.weights
    noise = best.losses[0] * (weights @ weights) / len(s)
    form, left = form_update(loss.cloud, best.residual.gradients, noise)
    profiles = profile_update(s, weights, left, noise)
    return trend._replace(
        profiles=trend.profiles + scale * profiles, form=trend.form + scale * form
    )


def _centred(
    basis: Basis, fitted: Slice, found: Evaluation, targets: Targets, at_jump: Bool[Array, ""]
) -> tuple[Slice, Float[Array, " M"], Float[Array, "M d"]]:
    """The slice, tilted so that it leaves no mean on the typical particles; and what it leaves."""
    centre, gradients = fitted.frame.scaling.centre, targets.gradients - found.gradient
    counts, may_be_wild = (
        targets.is_typical,
        basis.chart.bends() & (not stopping_rules(basis.problem)),
    )
    if flow.may_hold(may_be_wild):
        squares = xp.sum((gradients * inverse(fitted.frame.scaling.gain)[None]) ** 2, axis=1)
        counts = counts & (~may_be_wild | (squares <= _WILD * xp.mean(xp.sqrt(squares)) ** 2))
    shares = counts.astype(centre.dtype) * (1.0 if targets.loudness is None else targets.loudness)
    tilt = shares @ xp.where(counts[:, None], gradients, 0.0) / xp.sum(shares)
    tilt = xp.where(at_jump, 0.0, finite(tilt))
    values = targets.values - found.value - (targets.x - centre) @ tilt
    level = xp.mean(values, where=targets.is_typical)
    fitted = tilted(fitted, centre, level, tilt)._replace(
        argument_scaling=standardise(found.arguments),
        is_terminal=targets.is_terminal.astype(values.dtype),
    )
    return fitted, values - level, gradients - tilt
