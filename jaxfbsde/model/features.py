"""A few functions of x, found from the problem, that the ridges see beside the coordinates.

u often depends on x through the same combinations as g and f do, and no sum of plane ridges could
learn a radius or a maximum in many dimensions.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import Problem, obstacle
from ..equation.slopes import with_gradient
from ..equation.system import components, payoffs, sources
from ..equation.traits import driver_reads
from ..runtime.forms import STATIC, by_form, record
from ..scaling import Scaling, finite, inverse
from .landmarks import landmarks, switches_in
from .transform import Transform

# The maximum of Gaussians has a Gumbel scale of 0.3 to 0.6 of their standard deviation.
_TEMPERATURE = 0.68  # times that deviation, for the warmer of two soft maxima
_LEAST_TIME = 1e-3  # of T: the time left at which the soft maxima stop cooling
_FEW_EQUATIONS = 8  # with more, the gradient of f for each of them would take most of the time
_LIMIT = 50.0  # standard deviations, beyond which a feature is an outlier and is cut off
FORMAT = 3

Feature = tuple[Scalar, State]  # a value, and its gradient in the model's coordinates


class Frame(NamedTuple):
    """What the features need to know of the particles at one time."""

    t: Scalar
    scaling: Scaling  # of the model's coordinates
    typical_y: Scalar


@record
class Basis:
    """The recipe of the features, which is the same at every time."""

    problem: Problem
    user: Callable | None
    widths: State  # of the paths at T
    extreme: Scalar  # 1 for soft maxima, and −1 for soft minima
    transform: Transform
    wall_noise: Float[Array, " walls"] | None  # as in the `Survey`
    component: ArrayLike = 0
    blur: Scalar | None = None  # see `in_own_units`
    format: int = dataclasses.field(metadata=STATIC, default=FORMAT)  # of the file that it suits
    # A last feature, `retired(basis, frame, x)`, which only a model from an older file has.
    retired: Callable | None = dataclasses.field(metadata=STATIC, default=None)

    def of(self, component: ArrayLike) -> "Basis":
        """That of one component of a system."""
        return dataclasses.replace(self, component=component)

    def own(self, values: Array) -> Scalar:
        """This component's entry. One number serves every component."""
        return values.reshape(()) if values.size == 1 else values[self.component]

    def names(self) -> list[str]:
        """The features, in order."""
        return _names(self.problem, self.user, self.format) + ["retired"] * bool(self.retired)

    def warped_g(self, frame: Frame, warp: Float[Array, "2 d"], x: State) -> Feature:
        """g, after each coordinate is stretched about the cloud's centre, and shifted."""

        def g(coordinates: State) -> Scalar:
            found = payoffs(self.problem, self.transform.point(coordinates))
            return self.transform.height(self.own(found))[0]

        s = self.transform.coordinates(x)[0]
        value, gradient = with_gradient(g, s + warp[0] * (s - frame.scaling.centre) + warp[1])
        return value, (1 + warp[0]) * gradient

    def features(self, frame: Frame, warp: Float[Array, "2 d"], x: State) -> list[Feature]:
        """All of them, at one point."""
        problem, t, (s, slopes) = self.problem, frame.t, self.transform.coordinates(x)

        def of_x(fn: Callable) -> tuple[Array, Array]:
            value, gradient = with_gradient(lambda x: fn(x).astype(x.dtype), x)
            return value, gradient / slopes

        y = payoffs(problem, problem.x0)
        y = y if problem.equations else self.transform.value(frame.typical_y)[0][None]
        functions = [lambda x: obstacle(problem, t, x)] * (problem.obstacle is not None)
        functions += switches_of(problem, self.format)
        functions += [lambda x: self.own(sources(problem, t, x, y))] * _has_source(problem)
        marks = landmarks(problem, self.format, self.own, self.wall_noise).values()
        functions += [functools.partial(fn, t) for fn in marks]
        found = [self.warped_g(frame, warp, x), *map(of_x, functions)]
        if problem.d > 1:
            scaled = (s - self.transform.coordinates(problem.x0)[0]) * inverse(self.widths)
            left = jnp.maximum(1 - t / problem.T, _LEAST_TIME)
            temperature = _TEMPERATURE * jnp.mean(self.widths) * jnp.sqrt(left)
            found += [(jnp.sum(scaled**2) / 2, scaled * inverse(self.widths))]
            found += _soft_maxima(s, self.extreme * temperature)
        if (user := self.user) is not None:
            found += zip(*of_x(lambda x: jnp.ravel(user(t, x))), strict=True)
        if (retired := self.retired) is not None:
            found += [of_x(lambda x: retired(self, frame, x))]
        return found


@by_form
def _names(problem: Problem, user: Any, format: int) -> list[str]:
    names = ["g"] + ["payoff"] * (problem.obstacle is not None)
    names += ["switch"] * len(switches_of(problem, format)) + ["f"] * _has_source(problem)
    names += [*landmarks(problem, format, None, None)] + ["radius", "maximum", "maximum"] * (
        problem.d > 1
    )
    return names + ["user"] * (0 if user is None else user.output.size)


def _has_source(problem: Problem) -> bool:
    return driver_reads(problem)["x"] and components(problem) <= _FEW_EQUATIONS


def standardised(feature: Feature, centre: Scalar, gain: Scalar) -> Feature:
    """A feature as the ridges see it. Whatever is not finite in it ends here."""
    value = finite((feature[0] - centre) * gain)
    gradient = jnp.where(jnp.abs(value) < _LIMIT, gain, 0.0)[..., None] * finite(feature[1])
    return jnp.clip(value, -_LIMIT, _LIMIT), gradient


def switches_of(problem: Problem, format: int = FORMAT) -> list[Callable]:
    """The function of x at whose zero g has a kink or a jump, such as a basket less its strike.

    Later ones are mostly the same basket against other strikes. In one dimension x is as good.
    """
    return switches_in(format, problem.g)[:1] if problem.d > 1 else []


def _soft_maxima(x: State, temperature: Scalar) -> list[Feature]:
    """τ·log Σ exp(xᵢ/τ), at τ and at τ/2, from one exponential. A negative τ gives minima."""
    scaled = x * (jnp.sign(temperature) * inverse(jnp.abs(temperature)))
    top = lax.stop_gradient(jnp.max(scaled))
    weights = jnp.exp(scaled - top)
    warm, cold = jnp.sum(weights), jnp.sum(weights**2)
    return [
        (temperature * (top + jnp.log(warm)), weights / warm),
        (temperature * (top + jnp.log(cold) / 2), weights**2 / cold),
    ]
