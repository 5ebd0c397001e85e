"""Whether g leads the model, or ridges that have learnt its shape.

Ridges follow a shape that changes, and beside g they would compete with it. But what they miss of g
stays in every slice, and grows outside the cloud. So g leads if they fail to learn it. It also does
if a sweep shows that u keeps g's shape more closely than they do, and that sweep is then repeated.
"""

from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Scalar

from ...runtime.arrays import xp
from ..model.features import LARGE_CLOUD, Basis
from ..model.profiles import WIDE
from ..model.slice import Ridges, Slice
from ..scaling import finite, inverse, size
from .gauss_newton import Candidate
from .loss import Loss
from .rows import Rows
from .warp import is_curved

# If the ridges leave more of g than this share of what a quadratic does, they have not learnt it.
# They may leave more if g is made of kinks or has a hinge, which no warp can smooth.
_GOOD_START, _FAIR_START = 0.03, 0.5
_NEGLIGIBLE = 1e-6  # of g's mean square: ridges that miss less are not worth a sweep to replace
_OUTLIER = 8.0  # times the mean square, as in the loss

Gradients = Float[Array, "M d"]  # in widths of the cloud


class Trial(NamedTuple):
    """What a sweep has seen of the ridges' lead."""

    missed: Scalar  # the share of g that they left at T, or 0 if their lead is not in question
    is_lost: Bool[Array, ""]  # halfway to 0, a multiple of g would have missed less


def may_try(basis: Basis, particles: int) -> bool:
    """Whether a sweep can put the ridges' lead on trial. Few particles would be unfair to them."""
    return particles >= LARGE_CLOUD and not basis.is_lean and is_curved(basis)


def opened(at_T: Slice, missed: Scalar, is_smooth: Bool[Array, ""]) -> Trial:
    """The trial after the fit of g."""
    is_open = is_smooth & (at_T.scaling.gain[0] == 0) & (missed > _NEGLIGIBLE)
    return Trial(xp.where(is_open, missed, 0.0), xp.zeros_like(is_open))


def decided(
    trial: Trial, values: Float[Array, " M"], gradients: Gradients, of_g: Gradients
) -> Trial:
    """The trial after a slice with these values and gradients.

    Ridges keep the lead if one of them could hold g, since the fresh pass knows its bend exactly.
    """
    of_g = finite(of_g * inverse(size(of_g)))
    is_nearer = _unlike(values, gradients, of_g) < trial.missed
    return trial._replace(is_lost=is_nearer & (_off_one_line(of_g) > trial.missed))


def _unlike(values: Float[Array, " M"], gradients: Gradients, of_g: Gradients) -> Scalar:
    """The share of the slice's mean square that a multiple of g and a plane leave of its slopes."""
    values = values - xp.mean(values)
    gain = inverse(size(values) + size(gradients))
    values, gradients = gain * values, gain * gradients
    own, of_g = (rows - xp.mean(rows, axis=0, keepdims=True) for rows in (gradients, of_g))
    left = xp.sum((own - of_g * xp.sum(own * of_g) * inverse(xp.sum(of_g**2))) ** 2, axis=1)
    weights = xp.maximum(left * inverse(_OUTLIER * xp.mean(left)), 1) ** -2
    return (weights @ left) * inverse(xp.sum(values**2) + xp.sum(gradients**2))


def _off_one_line(gradients: Gradients) -> Scalar:
    """The share of their squares that lies off the line of the longest."""
    squares = xp.sum(gradients**2, axis=1)
    line = (xp.arange(len(squares)) == xp.argmax(squares)).astype(squares.dtype) @ gradients
    across = gradients - xp.outer(gradients @ line, line) * inverse(line @ line)
    return xp.sum(across**2) * inverse(xp.sum(squares))


def has_learnt(loss: Loss, g: Rows, best: Candidate, kinked: Array, floor: Scalar) -> Array:
    """Whether the ridges fit g well enough to do without it."""
    excess = best.losses - xp.where(kinked, _FAIR_START, _GOOD_START) * loss.means(loss.rows(g))
    # A small loss in training shows that the shapes suit g. Later slices see new particles, which
    # mend the overfitting.
    trusted = ~kinked & (len(g.values) >= LARGE_CLOUD)
    return xp.where(trusted, xp.mean(excess), excess[1]) <= floor


def led_by_g(fitted: Slice, g_gain: Scalar) -> Slice:
    """The slice that is g itself. The other ridges keep only their directions."""
    weights, profiles, warp = fitted.ridges
    weights = xp.placed(weights, (0, warp.shape[1]), WIDE)
    profiles = xp.placed(xp.zeros_like(profiles), (0, 0), inverse(WIDE * g_gain))
    return fitted._replace(
        scaling=fitted.scaling._replace(gain=xp.placed(fitted.scaling.gain, 0, g_gain)),
        ridges=Ridges(weights, profiles, warp),
        trend=jax.tree.map(xp.zeros_like, fitted.trend),
    )


def g_alone(at_T: Slice) -> Slice:
    """The slice at T with no other ridge. A sweep that starts from it leaves the lead to g."""
    empty = at_T._replace(ridges=jax.tree.map(xp.zeros_like, at_T.ridges))
    return led_by_g(empty, xp.ones_like(at_T.is_terminal))


def is_g_alone(fitted: Slice) -> Bool[Array, ""]:
    """Whether g is its only ridge."""
    return (fitted.scaling.gain[0] != 0) & xp.all(fitted.ridges.weights[1:] == 0)
