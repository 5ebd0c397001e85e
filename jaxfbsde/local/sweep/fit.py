"""Fitting one slice to values and directional derivatives, at the size that holds out best."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ..model.anchors import metric_from_slopes, place_anchors
from ..model.features import Basis, Frame
from ..model.growth import Growth
from ..model.slice import FEATURE_LIMIT, Slice
from ..scaling import finite, inverse, size, standardise
from .dense import solve_positive

# Weight of the derivative rows. Values are of second order in Δt and so lead on broad shapes;
# derivatives weigh more the finer a shape is, and keep Z smooth.
_DERIVATIVE_WEIGHT = 0.5
_OUTLIER = 8.0  # times the mean size of a target
_RIDGE = 1e-5  # relative; enough for a Cholesky factorisation in float32
_LOW_DIMENSION = 3  # up to here the bumps live in x itself, so that they can resolve any u
# The kernel's metric prefers plain directions. The kinks of g and f may be in the wrong places for
# u, and the radius and the maxima stir in every coordinate.
_PREFERENCE = {"g": 0.25, "obstacle": 0.25, "f": 0.25, "radius": 0.6, "maximum": 0.6}

# The models on offer: the share of the anchors in use, the number of imagined particles that hold
# each bump at zero, whether the features made of g and f take part, and whether the growth does.
_CANDIDATES = np.array(
    [
        (*model, grown)
        for grown in (0, 1)
        for model in [
            (0, 1, 1),
            (0.25, 0.1, 1),
            (0.5, 0.1, 1),
            (1, 3, 1),
            (1, 0.03, 1),
            (1, 0.1, 0),
        ]
    ]
)
_GROWTH_HANDICAP = 1.1  # it was grown on both folds, and is dear to evaluate


class Targets(NamedTuple):
    """At each of the points x: u, and its derivative along a direction."""

    x: Float[Array, "M d"]
    values: Float[Array, " M"]
    directions: Float[Array, "M d"]
    rises: Float[Array, " M"]


class Fit(NamedTuple):
    """A slice, its values and gradients at the targets, and how it was chosen."""

    piece: Slice
    values: Float[Array, " M"]
    gradients: Float[Array, "M d"]
    metric: Float[Array, "p p"]
    anchors_used: Scalar
    held_out: Scalar  # the share of the targets' variance that is left


def fit_slice(
    basis: Basis,
    frame: Frame,
    growth: Growth,
    targets: Targets,
    metric: Float[Array, "p p"],
    anchor_count: int,
    jumps: Bool[Array, ""],
) -> Fit:
    """One least-squares problem in all the coefficients, so that no smoothing bias arises."""
    x, dtype = targets.x, targets.x.dtype
    features = jax.vmap(lambda x: basis(frame, x))(x)
    p = features.values.shape[1]
    names = np.array(basis.names() + ["projection"] * frame.directions.shape[1])
    from_payoff = np.isin(names, ("g", "obstacle"))
    from_problem = from_payoff | (names == "f")

    # A feature with a jump would fit the values and leave Z at zero.
    scaling = standardise(features.values)
    scaling = scaling._replace(gain=jnp.where(jumps & from_payoff, 0.0, scaling.gain))
    phi = jnp.clip(finite(scaling(features.values)), -FEATURE_LIMIT, FEATURE_LIMIT)
    changes = jax.vmap(lambda f, v: finite(f.along(frame, v) * scaling.gain))(
        features, targets.directions
    )

    if x.shape[1] <= _LOW_DIMENSION:
        preference = (names == "projection").astype(dtype)
        floor = preference * 0.2 / x.shape[1]
    else:
        preference = np.array([_PREFERENCE.get(name, 1) for name in names], dtype)
        floor = preference * 1e-4
    grown, grown_gradients = jax.vmap(lambda x: growth.at(frame.scaling, x))(x)
    ends = jnp.stack([grown, targets.values], axis=1)
    end_changes = jnp.stack([jnp.sum(grown_gradients * targets.directions, 1), targets.rises], 1)
    end_centres = jnp.mean(ends, axis=0)
    ends -= end_centres[None]
    end_sizes = size(jnp.abs(ends) + jnp.abs(end_changes), 0)
    end_gains = inverse(end_sizes)

    rises = targets.rises * end_gains[1]
    metric = metric_from_slopes(metric, phi, changes, rises, preference, floor.astype(dtype))
    anchors = place_anchors(metric, phi, anchor_count)
    bumps, bump_changes = jax.vmap(lambda a, b: jax.jvp(anchors.bumps, (a,), (b,)))(phi, changes)

    one = jnp.ones_like(phi[:, :1])
    value_rows = jnp.concatenate([one, phi, bumps, ends * end_gains[None]], axis=1)
    change_rows = jnp.concatenate(
        [0 * one, changes, bump_changes, end_changes * end_gains[None]], 1
    )
    active, penalties = _candidates(from_problem, anchors.precisions, jnp.mean(changes[:, -1] ** 2))
    handicaps = (_GROWTH_HANDICAP ** _CANDIDATES[:, -1]).astype(dtype)
    rows = jnp.stack([value_rows, _DERIVATIVE_WEIGHT * change_rows], axis=1)
    # A few particles far out, where u is steep or a step has overshot, must not steer the fit.
    extremes = jnp.maximum(
        jnp.abs(value_rows[:, -1]), _DERIVATIVE_WEIGHT * jnp.abs(change_rows[:, -1])
    )
    rows /= jnp.maximum(extremes / _OUTLIER, 1)[:, None, None]
    coefficients, chosen, held_out = best_ridge_fit(rows, active, penalties, handicaps)

    coefficients *= end_sizes[1]
    grown_weight = coefficients[-1] * end_gains[0]
    piece = Slice(
        frame=frame,
        scaling=scaling,
        limit=jnp.asarray(FEATURE_LIMIT, dtype),
        anchors=anchors,
        level=end_centres[1] + coefficients[0] - grown_weight * end_centres[0],
        slopes=coefficients[1 : p + 1],
        heights=coefficients[p + 1 : -1],
        growth=growth.times(grown_weight),
        y_range=jnp.zeros(2, dtype),
    )
    values, gradients = jax.vmap(piece.surface)(features)
    values, gradients = values + grown_weight * grown, gradients + grown_weight * grown_gradients
    return Fit(piece, values, gradients, metric, jnp.sum(active[chosen, p + 1 : -1]), held_out)


def _candidates(
    from_problem: np.ndarray, precisions: Float[Array, " A"], reach: Scalar
) -> tuple[Array, Array]:
    """For each candidate model, the columns that it uses and the penalty on each."""
    share, imagined, use_problem, use_growth = _CANDIDATES.T[..., None]
    A, dtype = len(precisions), precisions.dtype
    always = np.ones_like(share)
    active = [always, np.where(from_problem, use_problem, 1), np.arange(A) < share * A, use_growth]
    penalties = (
        jnp.asarray(imagined, dtype) * (1 + _DERIVATIVE_WEIGHT**2 * reach * precisions)[None]
    )
    penalties = jnp.pad(penalties, ((0, 0), (1 + len(from_problem), 1)))
    return jnp.asarray(np.concatenate(active, axis=1), dtype), penalties


def best_ridge_fit(
    rows: Float[Array, "M rows n+1"],
    active: Float[Array, "C n"],
    penalties: Float[Array, "C n"],
    handicaps: np.ndarray,
) -> tuple[Float[Array, " n"], Array, Scalar]:
    """Regress the last column on the others, with the candidate that two-fold validation picks.

    Returns the coefficients, the candidate, and its held-out share of the squared target. All of it
    comes from the two folds' moments, which are all that devices exchange here.
    """
    folds = rows[: len(rows) // 2 * 2].reshape(-1, 2, *rows.shape[1:])
    halves = [folds[:, i].reshape(-1, rows.shape[-1]) for i in range(2)]
    first, second = (half.T @ half for half in halves)

    def solve(moments: Array, active: Array, penalty: Array) -> Array:
        gram = moments[:-1, :-1] * active[:, None] * active[None]
        diagonal = jnp.diag(gram)
        # A column that is empty in this fold gets a unit diagonal, and so a zero coefficient.
        extra = penalty + _RIDGE * diagonal.at[0].set(0) + jnp.where(diagonal < 1e-3, 1.0, 0.0)
        return solve_positive(gram + jnp.diag(extra), moments[:-1, -1] * active)

    each = jax.vmap(jax.vmap(solve, (None, 0, 0)), (0, None, None))
    fits = each(jnp.stack([first, second, first + second]), active, penalties)
    misfit = jnp.concatenate([fits[:2], -jnp.ones_like(fits[:2, :, :1])], axis=-1)
    losses = jnp.sum((misfit @ jnp.stack([second, first])) * misfit, axis=(0, 2))
    losses = jnp.where(jnp.isfinite(losses + jnp.sum(fits[2], axis=1)), handicaps * losses, jnp.inf)
    total = first[-1, -1] + second[-1, -1]
    # Of candidates that tie to within the ridge, the first is the simplest.
    chosen = jnp.argmax(losses <= jnp.min(losses) + _RIDGE / 10 * total)
    return fits[2, chosen], chosen, losses[chosen] * inverse(total)
