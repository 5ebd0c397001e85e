"""The fitted u at one time: a projection pursuit regression (Friedman and Stuetzle, 1981).

With s the standardised coordinates and F the standardised features,

    û(x) = Σₖ φₖ(wₖ·(s, F, 1)) + Σᵢ ψᵢ(sᵢ) + ½ sᵀQs + l·(x − centre) + level.

The first sum holds the ridges. The rest, the trend, is linear in its coefficients.
"""

import dataclasses
from typing import NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Scalar

from ...equation.dynamics import State
from ...equation.problem import Problem, heard, undriven
from ...runtime import flow
from ...runtime.arrays import is_numpy, xp
from ...runtime.forms import record
from ...runtime.kernels import each
from ..packing import Packed, pack
from ..scaling import Scaling, finite, inverse
from ..stopping import Moment
from .features import Basis, Feature, Frame, standardised
from .line import Line
from .profiles import WIDE, with_slope


class Ridges(NamedTuple):
    """The parameters that Gauss–Newton fits."""

    weights: Float[Array, "K d+p+1"]
    profiles: Float[Array, "K J"]
    warp: Float[Array, "2 d"]  # the stretch and the shift inside the feature g

    def planes(self) -> Bool[Array, " K"]:
        """Which ridges see no feature."""
        return xp.all(self.weights[:, self.warp.shape[1] : -1] == 0, axis=1)


class Trend(NamedTuple):
    """The part of the model that is additive or quadratic. In a lean model both are empty."""

    profiles: Float[Array, "d J"]
    form: Float[Array, "d *d"]  # Q, or its diagonal if the particles are too few for more
    slope: State
    level: Scalar

    def __call__(self, scaling: Scaling, x: Array) -> tuple[Array, Array]:
        if not self.form.size:
            return self.level + (x - scaling.centre) @ self.slope, xp.broadcast_to(
                self.slope, x.shape
            )
        s = scaling(x)
        values, slopes = with_slope(self.profiles, WIDE * s)
        bent = s @ self.form if self.form.ndim == 2 else s * self.form
        value = xp.sum(values + s * bent / 2 + self.slope * (x - scaling.centre), axis=-1)
        return self.level + value, scaling.gain * (WIDE * slopes + bent) + self.slope

    def on_columns(self, s: Float[Array, "d M"], width: State) -> tuple[Array, Array]:
        """The same, less the level, with the gradient in s."""
        slope = (self.slope * width)[:, None]
        if not self.form.size:
            return slope[:, 0] @ s, slope
        values, slopes = with_slope(self.profiles[:, None], WIDE * s)
        bent = self.form @ s if self.form.ndim == 2 else self.form[:, None] * s
        return xp.sum(values + s * (bent / 2 + slope), axis=0), WIDE * slopes + bent + slope


class Leash(NamedTuple):
    """Where the policy may look, if a control moves σ; and how the particles fared there."""

    low: Float[Array, " k"]
    high: Float[Array, " k"]
    centre: Float[Array, " k"]  # the typical control
    lost: Scalar  # the share of them for which the model had no optimum inside
    stake: Scalar  # the mean of what they gain over the typical control, in unit time
    blur: Scalar  # of the Hessian, as in `from_features`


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
    leash: Leash | None = None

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


def evaluate(basis: Basis, fitted: Slice, x: Array) -> Evaluation:
    """The model's value and gradient, at one point or at rows of points."""
    coordinates, slopes = basis.chart.charted(x)
    height, gradient, arguments = evaluate_in_chart(basis, fitted, coordinates)
    value, slope = basis.chart.value(height, fitted.y_range)
    gradient = xp.asarray(slope, x.dtype)[..., None] * slopes * gradient
    if basis.line is not None:
        t, line = fitted.frame.t, basis.line
        tabled = line(t, x) if x.ndim == 1 else each(Line.__call__, (line, t), x)
        is_used = line.is_used() & (fitted.is_terminal == 0)
        value, gradient = flow.select(is_used, tabled, (value, gradient))
    return Evaluation(value, gradient, arguments)


def evaluate_in_chart(basis: Basis, fitted: Slice, x: Array) -> Evaluation:
    """The same, with x and u in the units of the chart."""
    features = basis.features(fitted.frame, fitted.ridges.warp, x, fitted.scaling.gain)
    return from_features(fitted, x, features, basis.blur)


def from_features(
    fitted: Slice, x: Array, found: list[Feature], blur: Scalar | None = None
) -> Evaluation:
    """The same, given the features there.

    With a `blur`, JAX takes each ridge's bend from a secant over that share of the cloud's width.
    """
    frame, (weights, profiles, _), d = fitted.frame, fitted.ridges, x.shape[-1]
    features = list(map(standardised, found, *fitted.scaling))
    values = xp.stack([value for value, _ in features], axis=-1)
    arguments = frame.scaling(x) @ weights[:, :d].T + values @ weights[:, d:-1].T + weights[:, -1]
    heights, slopes = with_slope(profiles, arguments)
    if blur is not None:
        still, width = xp.stop_gradient(arguments), blur * inverse(fitted.argument_scaling.gain)
        rise = with_slope(profiles, still + width)[1] - with_slope(profiles, still - width)[1]
        slopes = xp.stop_gradient(slopes) + rise * inverse(2 * width) * (arguments - still)
    value, gradient = fitted.trend(frame.scaling, x)
    gradient = gradient + frame.scaling.gain * (slopes @ weights[:, :d])
    shares = slopes @ weights[:, d:-1]
    for i, (_, along) in enumerate(features):
        gradient += shares[..., i, None] * along
    modelled, g = (value + xp.sum(heights, axis=-1), gradient), (found[0][0], finite(found[0][1]))
    value, gradient = flow.select(fitted.is_terminal > 0, g, modelled)
    return Evaluation(value, gradient, arguments)


def tilted(fitted: Slice, x: State, value: Scalar, gradient: State) -> Slice:
    """The slice, plus the plane that has this value and gradient at x."""
    trend, centre = fitted.trend, fitted.frame.scaling.centre
    level = trend.level + value + gradient @ (centre - x)
    return fitted._replace(trend=trend._replace(slope=trend.slope + gradient, level=level))


@record
class Model:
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
        offsets = xp.where(self.basis.chart.bends_values(), 0.0, offsets)
        trend = slices.trend._replace(level=slices.trend.level + offsets)
        return dataclasses.replace(self, slices=pack(slices._replace(trend=trend), offsets.shape))


def noise_loadings(basis: Basis, fitted: Slice) -> Float[Array, "K q"]:
    """How each ridge's argument moves with the Brownian motions, at the centre of the cloud."""
    return on_noise(basis, fitted.frame, fitted.directions())


def on_noise(basis: Basis, frame: Frame, gradients: Float[Array, "n d"]) -> Float[Array, "n q"]:
    """The z of each of these gradients in the chart, at the centre of the cloud."""
    x = basis.chart.point(frame.scaling.centre)
    slopes = basis.chart.charted(x)[1]
    return finite(heard(basis.problem, z_at(basis.problem, frame.t, x[None], slopes * gradients)))


def z_at(problem: Problem, t: Scalar, x: Array, gradients: Float[Array, "n d"]) -> Array:
    """The z of each gradient, at its own point or at one that they share."""
    if len(x) < len(gradients) and not is_numpy():
        return jax.vmap(lambda row: problem.z(t, x[0], row))(gradients)
    return each(Problem.z, (undriven(problem), t), xp.broadcast_to(x, gradients.shape), gradients)
