"""The least-squares problem of one slice: the ridges, against values and whole gradients.

Whatever a quadratic could explain is projected out of the residual (variable projection; Golub and
Pereyra, 1973), so the ridges spend nothing on it. x is in widths of the cloud, and the particles
lie along the last axis, where the CPU's vectors run.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..model.profiles import with_slope
from ..model.slice import Ridges
from ..scaling import inverse
from .trend import Cloud, Vectors, cloud_of

_HELD_OUT = 8  # one particle in this many


class Rows(NamedTuple):
    """A value and a gradient at each particle."""

    values: Float[Array, " M"]
    gradients: Vectors

    def squares(self) -> Float[Array, " M"]:
        """Each particle's sum of squares."""
        return self.values**2 + jnp.sum(self.gradients**2, axis=0)


class Emphasis(NamedTuple):
    """How the residuals of a fit are weighed, and how hard it tries."""

    tolerance: Scalar  # the share of the targets' mean square that is not worth a step
    value_weights: Float[Array, "2"]  # the range of that of the values, beside the gradients
    outlier: Scalar  # times the mean squared residual: a particle beyond it must not steer the fit
    is_new: Bool[Array, ""]  # the shape of u is, so the directions of the ridges must be found
    is_hinged: Bool[Array, ""]  # u is flat on one side, where a quadratic is no help
    jumps: Bool[Array, ""]  # g does, or u before a date

    def at_jump(self) -> Bool[Array, ""]:
        """Whether the gradients say too little for the trend to be fitted to them."""
        return self.jumps & self.is_new


class Seen(NamedTuple):
    """The ridges at the particles."""

    inputs: Float[Array, "d+p+1 M"]
    feature_gradients: list[Vectors]
    arguments: Float[Array, "K M"]
    slopes: Float[Array, "K M"]
    rows: Rows


def chain_rule(shares: Float[Array, "d+p+1 M"], feature_gradients: list[Vectors]) -> Vectors:
    """The gradient of a function of the inputs, from its derivative in each of them."""
    d = len(feature_gradients[0])
    return sum((shares[d + i] * along for i, along in enumerate(feature_gradients)), shares[:d])


class Data(NamedTuple):
    """The data of one fit, with u in units of its variation."""

    s: Vectors
    features: list[Rows]  # the first is g, as it is warped at the start
    warped_g: Callable | None  # its rows after a change of the warp, if it is curved
    targets: Rows
    free: np.ndarray  # marks the weights that may move

    def uses_g(self, ridges: Ridges) -> Bool[Array, ""]:
        """Whether any ridge does."""
        return jnp.any(ridges.weights[:, len(self.s)] != 0)

    def see(self, ridges: Ridges, is_warped: bool = True) -> Seen:
        """The ridges' sum and its gradient, and the steps on the way."""
        g = self.features[0]
        if is_warped and self.warped_g is not None:
            g = lax.cond(self.uses_g(ridges), self.warped_g, lambda _: g, ridges.warp)
        values, along = map(list, zip(g, *self.features[1:], strict=True))
        inputs = jnp.concatenate([self.s, jnp.stack([*values, jnp.ones_like(g.values)])])
        arguments = ridges.weights @ inputs
        heights, slopes = with_slope(ridges.profiles[..., None], arguments)
        rows = Rows(jnp.sum(heights, axis=0), chain_rule(ridges.weights.T @ slopes, along))
        return Seen(inputs, along, arguments, slopes, rows)

    def residual(self, seen: Seen) -> Rows:
        """What the ridges leave of the targets."""
        return jax.tree.map(jnp.subtract, self.targets, seen.rows)


class Loss(NamedTuple):
    """How residuals are weighed."""

    cloud: Cloud  # with the weights of the particles that train
    held_out: Float[Array, " M"]  # the weights of the others
    value_weight: Scalar
    projected: Scalar  # 1, or 0 if the ridges are to explain what a quadratic could

    def rows(self, residual: Rows) -> Rows:
        """The residual, less a quadratic."""
        values, gradients = self.cloud.quadratic_part(residual.gradients, self.projected)
        values = residual.values - values
        values -= jnp.sum(values * self.cloud.weights)
        return Rows(self.value_weight * values, residual.gradients - gradients)

    def means(self, rows: Rows) -> Float[Array, "2"]:
        """The mean square, over the particles that train and over those that are held out."""
        return jnp.sum(jnp.stack([self.cloud.weights, self.held_out]) * rows.squares(), axis=1)

    def turning(self, ridges: Ridges, seen: Seen) -> Float[Array, " K"]:
        """The mean square of each ridge's slope, less the part that a quadratic could replace."""
        mean, a, slopes = self.cloud.mean, seen.arguments, seen.slopes
        a, varying = a - mean(a)[:, None], slopes - mean(slopes)[:, None]
        bent = mean(varying**2) - mean(varying * a) ** 2 * inverse(mean(a**2))
        return jnp.where(
            ridges.planes() & (self.projected > 0), jnp.maximum(bent, 0), mean(slopes**2)
        )


def loss_for(s: Vectors, residual: Rows, emphasis: Emphasis, weights: Array, is_full: bool) -> Loss:
    """Weights that suit the residual before the fit. That of the values follows their noise."""
    d, M = s.shape
    values = (residual.values - jnp.mean(residual.values)) ** 2
    gradients = jnp.sum(
        (residual.gradients - jnp.mean(residual.gradients, 1, keepdims=True)) ** 2, 0
    )
    balance = jnp.sqrt(jnp.mean(gradients) / d * inverse(jnp.mean(values)))
    value_weight = jnp.clip(balance, *emphasis.value_weights)
    squares = gradients + value_weight**2 * values
    weights /= jnp.maximum(squares * inverse(jnp.mean(squares)) / emphasis.outlier, 1) ** 2
    held = np.arange(M) % _HELD_OUT == _HELD_OUT - 1
    both = weights * np.stack([~held, held]).astype(s.dtype)
    train, test = both / jnp.sum(both, axis=1, keepdims=True)
    projected = ~emphasis.at_jump() & ~emphasis.is_hinged
    return Loss(cloud_of(s, train, is_full), test, value_weight, projected.astype(s.dtype))
