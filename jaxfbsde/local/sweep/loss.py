"""The least-squares problem of one slice: the ridges, against values and whole gradients.

Whatever a quadratic could explain is projected out of the residual (variable projection; Golub and
Pereyra, 1973), so the ridges spend nothing on it.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Scalar

from ...runtime import flow
from ...runtime.arrays import xp
from ..model.profiles import with_slope
from ..model.slice import Ridges
from ..scaling import inverse
from .rows import Rows, Values
from .trend import Cloud, Vectors, cloud_of
from .warp import WarpedG

_HELD_OUT = 8  # one particle in this many
_OUTLIER = 8.0  # times the mean squared residual: a particle beyond it must not steer the fit
_RARE_OUTLIER = 100.0  # the noise at a kink is skewed, so leaving its tail out is a bias
# The weight of the values beside the gradients follows their noise, within these bounds. If g jumps
# the values must lead, since JAX's gradient does not see it.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.05, 1.0
_BEFORE_JUMP, _AT_JUMP = 2.0, 10.0
_LEAST_SHARE = 1e-3


class Seen(NamedTuple):
    """The ridges at the particles."""

    inputs: Float[Array, "d+p+1 M"]
    feature_gradients: list[Vectors]
    arguments: Float[Array, "K M"]
    slopes: Float[Array, "K M"]
    rows: Rows

    def nonlinear_slopes(self, ridges: Ridges, loss: "Loss") -> Float[Array, "K M"]:
        """Each ridge's slope, less the part that a quadratic in x could replace."""
        weights = loss.cloud.weights
        slopes, a = (rows - (rows @ weights)[:, None] for rows in (self.slopes, self.arguments))
        slopes = slopes - a * (((slopes * a) @ weights) * inverse(a**2 @ weights))[:, None]
        return xp.where(ridges.planes()[:, None] & (loss.projected > 0), slopes, self.slopes)


def chain_rule(shares: Float[Array, "d+p+1 M"], feature_gradients: list[Vectors]) -> Vectors:
    """The gradient of a function of the inputs, from its derivative in each of them."""
    d = len(feature_gradients[0])
    return sum((shares[d + i] * along for i, along in enumerate(feature_gradients)), shares[:d])


class Data(NamedTuple):
    """The data of one fit, with x in widths of the cloud and u in units of its variation."""

    s: Vectors
    features: list[Rows]  # the first is g, as it is warped at the start
    warped_g: WarpedG | None  # if JAX can follow a change of the warp
    targets: Rows
    free: np.ndarray  # marks the weights that may move
    g_share: Scalar | None = None  # of g's squared gradient that no quadratic explains, if known

    def see(self, ridges: Ridges) -> Seen:
        """The ridges' sum and its gradient, and the steps on the way."""
        g = self.features[0] if self.warped_g is None else self.warped_g.rows(ridges.warp)
        values, along = map(list, zip(g, *self.features[1:], strict=True))
        inputs = xp.concatenate([self.s, xp.stack([*values, xp.ones_like(g.values)])])
        arguments = ridges.weights @ inputs
        heights, slopes = with_slope(ridges.profiles[:, None], arguments)
        rows = Rows(xp.sum(heights, axis=0), chain_rule(ridges.weights.T @ slopes, along))
        return Seen(inputs, along, arguments, slopes, rows)

    def residual(self, seen: Seen) -> Rows:
        """What the ridges leave of the targets."""
        return jax.tree.map(xp.subtract, self.targets, seen.rows)


class Loss(NamedTuple):
    """How residuals are weighed."""

    cloud: Cloud  # with the weights of the particles that train
    held_out: Values  # the weights of the others
    value_weight: Scalar
    projected: Scalar  # 1, or 0 if the ridges are to explain what a quadratic could

    def rows(self, residual: Rows) -> Rows:
        """The residual, less a quadratic."""
        values, gradients = residual
        if flow.may_hold(self.projected > 0):
            part = self.cloud.affine_part(gradients)
            values, gradients = (
                values - self.projected * part[0],
                gradients - self.projected * part[1],
            )
        return Rows(self.value_weight * (values - values @ self.cloud.weights), gradients)

    def transposed(self, rows: Rows) -> Rows:
        """The transpose of `rows`."""
        values = self.value_weight * (rows.values - xp.sum(rows.values) * self.cloud.weights)
        if not flow.may_hold(self.projected > 0):
            return Rows(values, rows.gradients)
        taken = self.cloud.affine_transpose(values, rows.gradients)
        return Rows(values, rows.gradients - self.projected * taken)

    def seen_share(self, gradients: Vectors) -> Scalar:
        """How much of their mean square is left when a quadratic is taken off."""
        left = gradients - self.projected * self.cloud.affine_part(gradients)[1]
        return _LEAST_SHARE + xp.sum(left**2) * inverse(xp.sum(gradients**2))

    def means(self, rows: Rows) -> Float[Array, "2"]:
        """The mean square, over the particles that train and over those that are held out."""
        return xp.stack([self.cloud.weights, self.held_out]) @ rows.squares()


class Shape(NamedTuple):
    """What is known of u."""

    jumps: Bool[Array, ""]  # at T
    is_hinged: Bool[Array, ""]  # like an option: flat on one side, where a quadratic is no help
    may_stop: bool  # its shape then sets the stopping rule, so a bias in it costs more than noise
    is_split: Bool[Array, ""]  # into distant modes, whose levels only a few values tell apart
    needs_values: Bool[Array, ""] | bool  # at a root or a wall, or between the landings of jumps
    has_layer: bool = False  # along a wall, where the few particles all look like outliers
    is_new: Bool[Array, ""] | None = None  # a date follows, which is like another T


def loss_for(
    s: Vectors,
    residual: Rows,
    form: Array,
    shape: Shape,
    near_T: Bool[Array, ""],
    loudness: Values | None,
) -> Loss:
    """Weights that suit the residual before the fit. `form` is the trend's Q."""
    (d, M), jumps, at_jump = s.shape, shape.jumps, shape.jumps & near_T
    values = (residual.values - xp.mean(residual.values)) ** 2
    gradients = residual.gradients - xp.mean(residual.gradients, axis=1, keepdims=True)
    gradients = xp.sum(gradients**2, axis=0)
    balance = xp.sqrt(xp.mean(gradients) / d * inverse(xp.mean(values)))
    needs_values = shape.is_split | shape.needs_values
    value_weight = xp.where(
        jumps,
        xp.where(at_jump, _AT_JUMP, _BEFORE_JUMP),
        xp.where(needs_values, _MOST_WEIGHT, xp.clip(balance, _LEAST_WEIGHT, _MOST_WEIGHT)),
    )
    squares = gradients + value_weight**2 * values
    keeps_tail = shape.is_hinged | shape.is_split | shape.may_stop
    outlier = xp.where(keeps_tail, _RARE_OUTLIER, _OUTLIER)
    excess = xp.maximum(squares * inverse(outlier * xp.mean(squares)), 1)
    weights = xp.where(shape.has_layer or jumps, 1.0, excess**-2) * (
        1.0 if loudness is None else loudness
    )
    held = xp.arange(M, dtype=xp.int32) % _HELD_OUT == _HELD_OUT - 1
    train, test = xp.where(held, 0.0, weights), xp.where(held, weights, 0.0)
    cloud = cloud_of(s, train / xp.sum(train), form.ndim == 2)
    projected = np.bool_(False) if not form.size else ~at_jump & ~shape.is_hinged
    return Loss(cloud, test / xp.sum(test), value_weight, projected.astype(s.dtype))
