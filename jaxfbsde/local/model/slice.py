"""The fitted u at one time: a projection pursuit regression (Friedman and Stuetzle, 1981).

With s the standardised coordinates and F the standardised features,

    û(x) = Σₖ φₖ(wₖ·(s, F, 1)) + Σᵢ ψᵢ(sᵢ) + ½ sᵀQs + l·(x − centre) + level.

The first sum holds the ridges. The rest, the trend, is linear in its coefficients.
"""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.dynamics import State
from ...equation.problem import heard
from ..packing import Packed, pack
from ..scaling import Scaling, finite
from ..stopping import Moment
from .features import Basis, Frame, standardised
from .profiles import WIDE, with_slope


class Ridges(NamedTuple):
    """The parameters that Gauss–Newton fits."""

    weights: Float[Array, "K d+p+1"]
    profiles: Float[Array, "K J"]
    warp: Float[Array, "2 d"]  # the stretch and the shift inside the feature g

    def planes(self) -> Bool[Array, " K"]:
        """Which ridges see no feature."""
        return jnp.all(self.weights[:, self.warp.shape[1] : -1] == 0, axis=1)


class Trend(NamedTuple):
    """The part of the model that is additive or quadratic."""

    profiles: Float[Array, "d J"]
    form: Float[Array, "d *d"]  # Q, or its diagonal if the particles are too few for more
    slope: State
    level: Scalar

    def __call__(self, scaling: Scaling, x: State) -> tuple[Scalar, State]:
        s = scaling(x)
        values, slopes = with_slope(self.profiles, WIDE * s)
        bent = s @ self.form if self.form.ndim == 2 else s * self.form
        value = self.level + jnp.sum(values + s * bent / 2 + self.slope * (x - scaling.centre))
        return value, scaling.gain * (WIDE * slopes + bent) + self.slope

    def on_columns(self, s: Float[Array, "d M"], width: State) -> tuple[Array, Array]:
        """The same, less the level, with the gradient in s. `vmap` would transpose s twice."""
        values, slopes = with_slope(self.profiles[:, None], WIDE * s)
        bent = self.form @ s if self.form.ndim == 2 else self.form[:, None] * s
        slope = (self.slope * width)[:, None]
        return jnp.sum(values + s * (bent / 2 + slope), axis=0), WIDE * slopes + bent + slope


class Slice(NamedTuple):
    """The model at one time. With an obstacle, it is the value of not stopping now."""

    frame: Frame
    scaling: Scaling  # of the features
    mean_gradients: Float[Array, "p d"]  # of the standardised features, over the particles
    ridges: Ridges
    argument_scaling: Scaling  # of the ridges' arguments
    trend: Trend
    y_range: Float[Array, "2"]  # of the particles, so inside f's domain
    is_terminal: Scalar  # 1 at T, where the model is g itself and the ridges are only a start

    def moment(self, is_date: Bool[Array, ""]) -> Moment:
        """This time, as the stopping rules see it."""
        return Moment(self.frame.t, is_date, self.y_range[0])

    def directions(self) -> Float[Array, "K d"]:
        """The mean gradient of each ridge's argument."""
        weights, d = self.ridges.weights, len(self.trend.slope)
        return weights[:, :d] * self.frame.scaling.gain + weights[:, d:-1] @ self.mean_gradients


class Evaluation(NamedTuple):
    """The model at one point."""

    value: Scalar
    gradient: State
    arguments: Float[Array, " K"]  # of the ridges


def evaluate(basis: Basis, fitted: Slice, x: State) -> Evaluation:
    """The model's value and gradient."""
    coordinates, slopes = basis.chart.charted(x)
    height, gradient, arguments = evaluate_in_chart(basis, fitted, coordinates)
    value, slope = basis.chart.value(height, fitted.y_range)
    gradient = slope * slopes * gradient
    if basis.line is not None:
        tabled = basis.line(fitted.frame.t, x)
        is_used = basis.line.is_used() & (fitted.is_terminal == 0)
        value, gradient = (
            jnp.where(is_used, tabled[0], value),
            jnp.where(is_used, tabled[1], gradient),
        )
    return Evaluation(value, gradient, arguments)


def evaluate_in_chart(basis: Basis, fitted: Slice, x: State) -> Evaluation:
    """The same, with x and u in the units of the chart."""
    frame, (weights, profiles, warp), d = fitted.frame, fitted.ridges, len(x)
    g = basis.warped_g(frame, warp, x)
    others = basis.others(frame, x, gains=fitted.scaling.gain)
    features = list(map(standardised, [g, *others], *fitted.scaling))
    values = jnp.stack([value for value, _ in features])
    arguments = frame.scaling(x) @ weights[:, :d].T + values @ weights[:, d:-1].T + weights[:, -1]
    heights, slopes = with_slope(profiles, arguments)
    value, gradient = fitted.trend(frame.scaling, x)
    gradient += frame.scaling.gain * (slopes @ weights[:, :d])
    for share, (_, along) in zip(slopes @ weights[:, d:-1], features, strict=True):
        gradient += share * along
    at_end = fitted.is_terminal > 0
    return Evaluation(
        jnp.where(at_end, g[0], value + jnp.sum(heights)),
        jnp.where(at_end, finite(g[1]), gradient),
        arguments,
    )


def tilted(fitted: Slice, x: State, value: Scalar, gradient: State) -> Slice:
    """The slice, plus the plane that has this value and gradient at x."""
    trend, centre = fitted.trend, fitted.frame.scaling.centre
    level = trend.level + value + gradient @ (centre - x)
    return fitted._replace(trend=trend._replace(slope=trend.slope + gradient, level=level))


class Model(eqx.Module):
    """One slice for each of `times`, stacked, and whether each is an exercise date."""

    basis: Basis
    times: Float[Array, " n+1"]
    exercise: Bool[Array, " n+1"]
    slices: Packed

    def slice(self, k: Array | int) -> Slice:
        """The model at times[k]."""
        return self.slices.unpack(k)

    def raised(self, offsets: Float[Array, " n+1"]) -> "Model":
        """The model, with a constant added to each slice, unless its chart bends u."""
        slices = self.slices.unpack()
        offsets = jnp.where(self.basis.chart.bends_values(), 0.0, offsets)
        trend = slices.trend._replace(level=slices.trend.level + offsets)
        return dataclasses.replace(self, slices=pack(slices._replace(trend=trend), offsets.shape))


def noise_loadings(basis: Basis, fitted: Slice) -> Float[Array, "K q"]:
    """How each ridge's argument moves with the Brownian motions, at the centre of the cloud."""
    return on_noise(basis, fitted.frame, fitted.directions())


def on_noise(basis: Basis, frame: Frame, gradients: Float[Array, "n d"]) -> Float[Array, "n q"]:
    """The z of each of these gradients in the chart, at the centre of the cloud."""
    x = basis.chart.point(frame.scaling.centre)
    slopes = basis.chart.charted(x)[1]
    problem = basis.problem
    return finite(
        jax.vmap(lambda row: heard(problem, problem.z(frame.t, x, slopes * row)))(gradients)
    )
