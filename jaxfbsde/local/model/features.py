"""A few functions of x, found from the problem, that the ridges see beside the coordinates.

u often depends on x through the same combinations as g and f do, and no sum of plane ridges could
learn a radius or a maximum in many dimensions. To add a feature, add its value and gradient in
`Basis.others`, and its name in `Basis.names`.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ...equation.dynamics import State
from ...equation.functions import specimens
from ...equation.problem import Problem, driver, source, terminal, undriven
from ...equation.tracing.analysis import branches, reads
from ...equation.tracing.snapshot import Traced
from ...equation.traits import driver_reads, incidents
from ...runtime.arrays import xp
from ...runtime.execution import numerics
from ...runtime.forms import STATIC, by_form, record
from ...runtime.kernels import each
from ...runtime.refusal import UNTRANSFORMABLE
from ..scaling import Scaling, finite, inverse
from ..slopes import with_gradient
from ..stopping import stopping_rules
from .chart import Chart
from .landmarks import landmark_names, landmarks, switches_in
from .line import Line

# The maximum of Gaussians has a Gumbel scale of 0.3 to 0.6 of their standard deviation.
_TEMPERATURE = 0.68  # times that deviation, for the warmer of two soft maxima
_LEAST_TIME = 1e-3  # of T: the time left at which the soft maxima stop cooling
_FEW_EQUATIONS = 8  # with more, the gradient of f for each of them would take most of the time
_SWITCHES = 1  # the later ones are mostly the same basket against other strikes
# A feature is cut off at this many standard deviations, beyond which it is an outlier of a heavy
# tail and not a trend.
_LIMIT = 50.0
# With fewer particles, a model that is free in more ways mostly extrapolates worse.
LARGE_CLOUD = 512

FORMAT = 3

Feature = tuple[Scalar, State]  # a value and its gradient


class Frame(NamedTuple):
    """What the features need to know of the particles at one time."""

    t: Scalar
    scaling: Scaling  # of the coordinates
    typical_y: Scalar


@record
class Basis:
    """The recipe of the features, which is the same at every time."""

    problem: Problem
    widths: State  # of the paths at T
    extreme: Scalar  # 1 for soft maxima, and −1 for soft minima
    user: Callable | None
    switch_count: int = dataclasses.field(metadata=STATIC)
    user_count: int = dataclasses.field(metadata=STATIC)
    has_source: bool = dataclasses.field(metadata=STATIC)
    has_f_on_g: bool = dataclasses.field(metadata=STATIC, default=False)
    # A lean model has no soft maxima, and its trend is a plane.
    is_lean: bool = dataclasses.field(metadata=STATIC, default=False)
    chart: Chart = Chart()  # every x and u below is in its units
    line: Line | None = None
    landmarks: tuple[str, ...] = dataclasses.field(metadata=STATIC, default=())
    wall_noise: Float[Array, " m"] | None = None  # as in the `Survey`
    blur: Scalar | None = None  # see `from_features`
    thin: Float[Array, "few d"] | None = None  # as in `thin_directions`
    format: int = dataclasses.field(metadata=STATIC, default=FORMAT)  # of the file that it suits

    @property
    def luring(self) -> Chart:
        """The chart whose lure the paths take. Their weight cannot hold a toll too."""
        return Chart() if incidents(self.problem) else self.chart

    def names(self) -> list[str]:
        """The features, in order."""
        names = ["g"] + ["payoff"] * len(stopping_rules(self.problem))
        names += ["switch"] * self.switch_count + ["f"] * self.has_source + list(self.landmarks)
        names += (["radius"] + ["maximum"] * (0 if self.is_lean else 2)) * (self.problem.d > 1)
        return names + ["user"] * self.user_count + ["f on g"] * self.has_f_on_g

    def g(self, x: State) -> Feature:
        """g and its gradient."""
        return with_gradient(
            lambda x: self.chart.height(terminal(self.problem, self.chart.point(x)))[0], x
        )

    def g_at(self, x: Float[Array, "M d"]) -> Feature:
        """The same at rows of points."""
        return each(Basis.g, (self._undriven,), x)

    @functools.cached_property
    def _undriven(self) -> "Basis":
        return dataclasses.replace(self, problem=undriven(self.problem))

    def warped_g(self, frame: Frame, warp: Float[Array, "2 d"], x: Array) -> Feature:
        """g, after each coordinate is stretched about the cloud's centre, and shifted.

        x is one point, or rows of them.
        """
        point = warped(frame, warp, x)
        value, gradient = self.g(point) if x.ndim == 1 else self.g_at(point)
        return value, (1 + warp[0]) * gradient

    def features(
        self, frame: Frame, warp: Float[Array, "2 d"], x: Array, gains: Array | None = None
    ) -> list[Feature]:
        """All of them, at one point or at rows of points."""
        if x.ndim == 1:
            return [self.warped_g(frame, warp, x), *self.others(frame, x, gains=gains)]
        basis = self if self.has_source or self.has_f_on_g else self._undriven
        others = each(Basis.others, (basis, frame), x) if len(self.names()) > 1 else []
        return [self.warped_g(frame, warp, x), *others]

    def others(self, frame: Frame, x: State, gains: Array | None = None) -> list[Feature]:
        """The features after the first. f on g is dear, so zeros stand in if its gain is zero."""
        problem, chart, t = self.problem, self.chart, frame.t
        y = chart.value(frame.typical_y)[0]
        functions: list[Callable] = [
            lambda x, rule=rule: rule.payoff(t, x) for rule in stopping_rules(problem)
        ]
        for switch in switches_of(problem, self.format)[: self.switch_count]:
            functions += [lambda x, switch=switch: switch(x).astype(x.dtype)]
        if self.has_source:
            functions += [lambda x: source(problem, t, x, y)]
        functions += landmarks(problem, self.format, self.wall_noise, t) if self.landmarks else []
        found = [with_gradient(lambda x, fn=fn: fn(chart.point(x)), x) for fn in functions]
        if problem.d > 1:
            scaled = (x - chart.charted(problem.x0)[0]) * inverse(self.widths)
            found += [(jnp.sum(scaled**2) / 2, scaled * inverse(self.widths))]
        if problem.d > 1 and not self.is_lean:
            left = jnp.maximum(1 - t / problem.T, _LEAST_TIME)
            temperature = _TEMPERATURE * jnp.mean(self.widths) * jnp.sqrt(left)
            found += _soft_maxima(x, self.extreme * temperature)
        if (user := self.user) is not None:

            def own(x: State) -> Array:
                return jnp.ravel(user(t, chart.point(x))).astype(x.dtype)

            found += zip(own(x), jax.jacrev(own)(x), strict=True)
        if self.has_f_on_g:
            f_on_g = functools.partial(
                with_gradient, lambda x: _f_on_g(problem, t, chart.point(x), y)
            )
            if gains is None:
                found += [f_on_g(x)]
            else:
                is_used = gains[self.names().index("f on g")] != 0
                found += [jax.lax.cond(is_used, f_on_g, lambda x: (0 * x[0], 0 * x), x)]
        return found


def warped(frame: Frame, warp: Float[Array, "2 d"], x: Array) -> Array:
    """The point at which the feature g is taken."""
    return x + warp[0] * (x - frame.scaling.centre) + warp[1]


@numerics()
def make_basis(
    problem: Problem,
    user: Callable | None,
    widths: State,
    extreme: Scalar,
    particles: int = 0,
    format: int = FORMAT,
) -> Basis:
    """The recipe of the features for this problem, and a fit to this many particles."""
    user_count = 0 if user is None else _count(problem, user)
    switch_count, has_source = len(switches_of(problem, format)), driver_reads(problem)["x"]
    has_source = has_source and (problem.system is None or problem.system.size <= _FEW_EQUATIONS)
    is_cheap = problem.system is None and (
        problem.control is None or problem.control.form.is_closed
    )
    has_f_on_g = particles >= LARGE_CLOUD and is_cheap and _bends_g(problem)
    counts = switch_count, user_count, has_source, has_f_on_g
    return Basis(
        problem,
        widths,
        extreme,
        user,
        *counts,
        landmarks=landmark_names(problem, format),
        format=format,
    )


@by_form
def _count(problem: Problem, user: Callable) -> int:
    return jax.eval_shape(lambda t, x: user(t, x), *specimens(problem.x0, problem.q, "t", "x")).size


def standardised(feature: Feature, centre: Scalar, gain: Scalar) -> Feature:
    """A feature as the ridges see it. Whatever is not finite in it ends here."""
    value = finite((feature[0] - centre) * gain)
    gradient = xp.where(xp.abs(value) < _LIMIT, gain, 0.0)[..., None] * finite(feature[1])
    return xp.clip(value, -_LIMIT, _LIMIT), gradient


def switches_of(problem: Problem, format: int = FORMAT) -> list[Callable]:
    """The functions of x at whose zeros g has a kink or a jump, such as a basket less its strike.

    In one dimension x itself is as good.
    """
    return (
        switches_in(format, problem.g)[:_SWITCHES]
        if problem.d > 1 and isinstance(problem.g, Traced)
        else []
    )


def _f_on_g(problem: Problem, t: Scalar, x: State, y: Scalar) -> Scalar:
    """f at the z of g. To first order in T − t, that is how f changes the shape of u."""
    z = problem.z(t, x, jax.grad(lambda x: terminal(problem, x))(x))
    return driver(problem, t, x, y, z)


@by_form
def _bends_g(problem: Problem) -> bool:
    """Whether `_f_on_g` is smooth, and holds more than g's own slopes and a quadratic do."""
    gradient = jax.grad(lambda x: terminal(problem, x))
    try:
        return (
            driver_reads(problem, "z")["z"]
            and not branches(lambda x: (terminal(problem, x), gradient(x)), problem.x0)
            and reads(lambda x, v: jax.vjp(gradient, x)[1](v), problem.x0, problem.x0)[0]
        )
    except UNTRANSFORMABLE:
        return False


def _soft_maxima(x: State, temperature: Scalar) -> list[Feature]:
    """τ·log Σ exp(xᵢ/τ), at τ and at τ/2, from one exponential. A negative τ gives minima."""
    scaled = x * (jnp.sign(temperature) * inverse(jnp.abs(temperature)))
    top = jax.lax.stop_gradient(jnp.max(scaled))
    weights = jnp.exp(scaled - top)
    warm, cold = jnp.sum(weights), jnp.sum(weights**2)
    return [
        (temperature * (top + jnp.log(warm)), weights / warm),
        (temperature * (top + jnp.log(cold) / 2), weights**2 / cold),
    ]
