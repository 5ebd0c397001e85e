"""The fitted u at one time: a projection pursuit regression (Friedman and Stuetzle, 1981).

With s the standardised coordinates and F the standardised features,

    û(x) = Σₖ φₖ(wₖ·(s, F, 1)) + Σᵢ ψᵢ(sᵢ) + ½ sᵀQs + l·(x − centre) + level.

The first sum holds the ridges. The rest, the trend, is linear in its coefficients.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import driving_part
from ..equation.system import components, slopes_of
from ..runtime.forms import record
from ..runtime.loops import row_of, select
from ..scaling import Scaling, finite, inverse
from .features import Basis, Frame, standardised
from .profiles import WIDE, with_slope


class Ridges(NamedTuple):
    """The parameters that Gauss–Newton fits."""

    weights: Float[Array, "K d+p+1"]
    profiles: Float[Array, "J K"]
    warp: Float[Array, "2 d"]  # the stretch and the shift inside the feature g

    def planes(self) -> Bool[Array, " K"]:
        """Which ridges see no feature."""
        return jnp.all(self.weights[:, self.warp.shape[1] : -1] == 0, axis=1)


class Trend(NamedTuple):
    """The part of the model that is additive or quadratic."""

    profiles: Float[Array, "J d"]
    form: Float[Array, "d *d"]  # Q, or its diagonal if the particles are too few for more
    slope: State
    level: Scalar

    def __call__(self, scaling: Scaling, x: State) -> tuple[Scalar, State]:
        s = scaling(x)
        values, slopes = with_slope(self.profiles, WIDE * s)
        bent = s @ self.form if self.form.ndim == 2 else s * self.form
        value = jnp.sum(values + s * bent / 2 + self.slope * (x - scaling.centre), axis=-1)
        return self.level + value, scaling.gain * (WIDE * slopes + bent) + self.slope


class TrustRegion(NamedTuple):
    """Where the policy may look, if a control moves σ; and how the particles fared there."""

    low: Float[Array, " k"]
    high: Float[Array, " k"]
    centre: Float[Array, " k"]  # the typical control
    lost: Scalar  # the share of them for which the model had no optimum inside
    stake: Scalar  # the mean of what they gain over the typical control, in unit time
    blur: Scalar  # of the Hessian, as in `in_own_units`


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
    region: TrustRegion | None = None

    def directions(self) -> Float[Array, "K d"]:
        """The mean gradient of each ridge's argument."""
        weights, d = self.ridges.weights, len(self.trend.slope)
        return weights[:, :d] * self.frame.scaling.gain + weights[:, d:-1] @ self.mean_gradients


class Evaluation(NamedTuple):
    """The model at one point."""

    value: Float[Array, "*m"]
    gradient: Float[Array, "*m d"]
    arguments: Float[Array, "*m K"]  # of the ridges


def over_components(fn: Callable, basis: Basis, *rows: Any) -> Any:
    """fn(basis, *row) for each component, stacked."""
    if (m := components(basis.problem)) == 1:  # for which a `vmap` would only take time to trace
        one = fn(basis, *jax.tree.map(lambda a: a[0], rows))
        return jax.tree.map(lambda a: a[None], one)
    return jax.vmap(lambda i, *row: fn(basis.of(i), *row))(jnp.arange(m, dtype=jnp.int32), *rows)


def evaluate(basis: Basis, fitted: Slice, x: State) -> Evaluation:
    """The value and the gradient of every component, whose slices are stacked."""
    return over_components(functools.partial(evaluate_one, x=x), basis, fitted)


def evaluate_one(basis: Basis, fitted: Slice, x: State) -> Evaluation:
    """Those of one component."""
    height, gradient, arguments = in_own_units(basis, fitted, x)
    value, slope = basis.transform.value(height, fitted.y_range)
    return Evaluation(value, slope * basis.transform.coordinates(x)[1] * gradient, arguments)


def in_own_units(basis: Basis, fitted: Slice, x: State) -> Evaluation:
    """The same, as the regression sees them.

    With a `blur`, JAX takes each ridge's bend from a secant over that share of the cloud's width.
    """
    frame, (weights, profiles, warp), d = fitted.frame, fitted.ridges, len(x)
    found, s = basis.features(frame, warp, x), basis.transform.coordinates(x)[0]
    features = list(map(standardised, found, *fitted.scaling))
    values = jnp.stack([value for value, _ in features])
    arguments = frame.scaling(s) @ weights[:, :d].T + values @ weights[:, d:-1].T + weights[:, -1]
    heights, slopes = with_slope(profiles, arguments)
    if basis.blur is not None:
        still = lax.stop_gradient(arguments)
        width = basis.blur * inverse(fitted.argument_scaling.gain)
        rise = with_slope(profiles, still + width)[1] - with_slope(profiles, still - width)[1]
        slopes = lax.stop_gradient(slopes) + rise * inverse(2 * width) * (arguments - still)
    value, gradient = fitted.trend(frame.scaling, s)
    gradient += frame.scaling.gain * (slopes @ weights[:, :d])
    for share, (_, along) in zip(slopes @ weights[:, d:-1], features, strict=True):
        gradient += share * along
    modelled, g = (value + jnp.sum(heights), gradient), (found[0][0], finite(found[0][1]))
    value, gradient = select(fitted.is_terminal > 0, g, modelled)
    return Evaluation(value, gradient, arguments)


def on_noise(basis: Basis, frame: Frame, gradients: Float[Array, "n d"]) -> Float[Array, "n q"]:
    """The z of these gradients in the model's coordinates, at the centre of the cloud."""
    x = basis.transform.point(frame.scaling.centre)
    z = slopes_of(basis.problem, frame.t, x, basis.transform.coordinates(x)[1] * gradients)
    return finite(driving_part(basis.problem, z))


def tilted(fitted: Slice, x: State, value: Scalar, gradient: State) -> Slice:
    """The slice, plus the plane that has this value and gradient at x."""
    trend, centre = fitted.trend, fitted.frame.scaling.centre
    level = trend.level + value + gradient @ (centre - x)
    return fitted._replace(trend=trend._replace(slope=trend.slope + gradient, level=level))


@record
class Model:
    """A slice for each of `times` and each component, and whether that is an exercise date.

    There may be room for more times than the run has, and the spare ones are T again.
    """

    basis: Basis
    times: Float[Array, " n+1"]
    exercise: Bool[Array, " n+1"]
    slices: Slice

    def slice(self, k: ArrayLike) -> Slice:
        """Those of times[k]."""
        return row_of(self.slices, k)

    def raised(self, offsets: Float[Array, "n+1 m"]) -> "Model":
        """The model, with a constant added to each slice, unless u is transformed."""
        trend = self.slices.trend
        offsets = jnp.where(self.basis.transform.bends_values(), 0.0, offsets)
        trend = trend._replace(level=trend.level + offsets)
        return dataclasses.replace(self, slices=self.slices._replace(trend=trend))
