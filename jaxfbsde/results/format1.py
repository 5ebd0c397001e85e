"""The model in files of format 1, which only `load` reads. Nothing here may change its numbers.

A slice is linear in about ten features, plus Gaussian bumps in them, plus a polynomial in each
coordinate and a quadratic form (the `growth`). The arrays keep their names in the file.
"""

import dataclasses
import json
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from ..arguments.signatures import specimens
from ..dynamics.diffusion import State
from ..equation.problem import Problem, driver, lowered, obstacle, terminal
from ..equation.traits import driver_reads, incidents
from ..markets.forward import exprel
from ..model.landmarks import switches_in
from ..runtime.execution import numerics
from ..runtime.refusal import UNTRANSFORMABLE
from .field import Field, Stored

_FEATURE_LIMIT, _EDGE, _FAR, _FAR_RADIUS = 50.0, 3.5, 8.0, 6.0  # in standard deviations
_REQUIRED = (
    *(f"model/{name}" for name in ("times", "exercise", "signs", "reversion", "checks")),
    *(f"slices/frame/{name}" for name in ("t", "horizons", "directions", "coldness", "level")),
    *(f"slices/{part}scaling/{name}" for part in ("", "frame/") for name in ("centre", "gain")),
    *(f"slices/anchors/{name}" for name in ("embedding", "places", "precisions")),
    *(f"slices/{name}" for name in ("limit", "level", "slopes", "heights", "y_range")),
    "slices/growth/slopes",
)

Row = dict[str, Array]  # one slice


class FieldOfFormat1(Field):
    """The arrays of such a file, and the functions that its features are made of."""

    arrays: dict[str, Array]
    y0: Scalar
    grad0: State
    solved: Any  # the problem, once it is attached
    user: Callable | None
    switch_count: int = eqx.field(static=True)
    user_count: int = eqx.field(static=True)
    has_source: bool = eqx.field(static=True)
    curved: bool = eqx.field(static=True)  # whether u at t = 0 has the next slice's curvature

    @property
    def problem(self) -> Problem:
        return self.solved

    @property
    def times(self) -> Array:
        return self.arrays["model/times"]

    @property
    def exercise(self) -> Array:
        return self.arrays["model/exercise"]

    def at(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        row = self._row(self.nearest(t))
        return self._reflect(row, t, x, self.is_date(t), *self._holding(t, x))[:2]

    def stops(self, t: Scalar, x: State) -> Bool[Array, ""]:
        row = self._row(self.nearest(t))
        return self._reflect(row, t, x, self.is_date(t), *self._holding(t, x))[2]

    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        k, _ = self.bracket(t)
        i = 1 + (self.problem.obstacle is not None) + self.switch_count + self.has_source

        def near(number: Array) -> Array:
            row = self._row(number)
            s = _scaled(row, x)
            centre = row["frame/scaling/centre"]
            directions = row["frame/directions"]
            neighbour = self._row(jnp.where(number > 0, number - 1, 1))["frame/scaling/centre"]
            on_track = jnp.abs(x - centre) <= 2 * jnp.abs(neighbour - centre) + 1e-5 * jnp.abs(x)
            inside = jnp.where(row["frame/scaling/gain"] > 0, jnp.abs(s) <= _FAR, on_track)
            typical, gain, r = row["scaling/centre"], row["scaling/gain"], directions.shape[1]
            projections = (s @ directions - typical[-r:]) * gain[-r:]
            shell = 2 * (jnp.sqrt(jnp.sum(s**2) / 2 * typical[i]) - typical[i]) * gain[i]
            on_shell = (shell <= _FAR) & ~((shell < -_FAR_RADIUS) & (k > 0))
            return jnp.all(inside) & jnp.all(jnp.abs(projections) <= _FAR) & on_shell

        rows = jnp.minimum(jnp.stack([k, k + 1]), len(self.times) - 2)
        return self.in_span(t, jnp.any(jax.vmap(near)(rows)))

    def stored(self) -> Stored:
        counts = {
            name: getattr(self, name) for name in ("switch_count", "user_count", "has_source")
        }
        return Stored(1, json.dumps({"features": counts, "curved": self.curved}), self.arrays)

    @numerics()
    def attached(self, problem: Problem, features: Callable | None) -> "FieldOfFormat1 | None":
        if incidents(problem := lowered(problem)):
            return None
        T = problem.T
        signs = jnp.asarray(self.arrays["model/signs"])
        stored = self.arrays["model/checks"]
        x = problem.advance(T / 2, problem.x0, T / 2, jnp.sqrt(T) * signs)
        payoffs = [terminal(problem, x), terminal(problem, 2 * problem.x0 - x)]
        payoffs += [] if problem.obstacle is None else [obstacle(problem, T / 2, x)]
        source = driver(problem, T / 2, x, payoffs[0], signs)
        checks = jnp.concatenate([problem.x0, x, jnp.stack([T, source, *payoffs])])
        shapes = specimens(problem.x0, problem.q, "t", "x")
        own = 0 if features is None else jax.eval_shape(lambda t, x: features(t, x), *shapes).size
        counts = len(_switches(problem)), own, driver_reads(problem)["x"]
        if counts != (self.switch_count, self.user_count, self.has_source):
            return None
        if checks.shape != stored.shape or not np.allclose(checks, stored, 1e-4, 0, equal_nan=True):
            return None
        return dataclasses.replace(self, solved=problem, user=features)

    def _row(self, k: Array) -> Row:
        found = self.arrays.items()
        return {name[7:]: array[k] for name, array in found if name.startswith("slices/")}

    def _holding(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        (k, later), x0 = self.bracket(t), self.problem.x0
        from_a_point = "model/spread" not in self.arrays

        def side(place: tuple[Array, State]) -> tuple[Scalar, State]:
            number, x = place
            row, ahead = self._row(number), self.exercise[number] & (number > k) & (later < 1)
            return self._reflect(row, row["frame/t"], x, ahead, *self._evaluate(row, x))[:2]

        places = [(k, x), (k + 1, x)] + [(k + 1, x0)] * from_a_point
        values, gradients = jax.lax.map(side, tuple(map(jnp.stack, zip(*places, strict=True))))
        if from_a_point:
            value, gradient = self.y0 + self.grad0 @ (x - x0), self.grad0
            if self.curved:
                value += values[1] - values[2] - gradients[2] @ (x - x0)
                gradient += gradients[1] - gradients[2]
            values = values[:2].at[0].set(jnp.where(k == 0, value, values[0]))
            gradients = gradients[:2].at[0].set(jnp.where(k == 0, gradient, gradients[0]))
        weights = jnp.stack([1 - later, later])
        return weights @ values, weights @ gradients

    def _reflect(
        self, row: Row, t: Scalar, x: State, allowed: Array, value: Scalar, gradient: State
    ) -> tuple[Scalar, State, Array]:
        if self.problem.obstacle is None:
            return value, gradient, jnp.zeros((), bool)
        payoff, slope = _with_gradient(lambda x: obstacle(self.problem, t, x), x)
        value = jnp.maximum(value, row["y_range"][0])
        stop = allowed & ~(payoff <= value)
        return jnp.where(stop, payoff, value), jnp.where(stop, _finite(slope), gradient), stop

    def _evaluate(self, row: Row, x: State) -> tuple[Scalar, State]:
        values, gradients = zip(*self._features(row, x), strict=True)
        s, limit, gain = _scaled(row, x), row["limit"], row["scaling/gain"]
        phi = jnp.concatenate([jnp.stack(values), s @ row["frame/directions"]])
        phi = jnp.where(gain > 0, (phi - row["scaling/centre"]) * gain, 0.0)
        phi = jnp.where(jnp.isinf(limit), phi, jnp.clip(_finite(phi), -limit, limit))

        def bumps(phi: Array) -> Scalar:
            at, places = phi @ row["anchors/embedding"], row["anchors/places"]
            distances = jnp.sum(at**2) - 2 * places @ at + jnp.sum(places**2, axis=1)
            return row["heights"] @ jnp.exp(-row["anchors/precisions"] / 2 * distances)

        bend, slopes = jax.value_and_grad(bumps)(jnp.clip(phi, -_FEATURE_LIMIT, _FEATURE_LIMIT))
        slopes = jnp.where(jnp.abs(phi) < limit, (row["slopes"] + slopes) * gain, 0)
        grown, in_s = _growth(row, s)
        in_s += row["frame/directions"] @ slopes[len(gradients) :]
        gradient = row["frame/scaling/gain"] * in_s
        for i, along in enumerate(gradients):
            gradient += jnp.where(slopes[i] == 0, 0.0, slopes[i] * _finite(along))
        return row["level"] + row["slopes"] @ phi + bend + grown, gradient

    def _features(self, row: Row, x: State) -> list[tuple[Scalar, State]]:
        problem, t, (to_end, to_date) = self.problem, row["frame/t"], row["frame/horizons"]
        flat, reversion = jnp.zeros(problem.q, x.dtype), self.arrays["model/reversion"]

        def smoothed(payoff: Callable, horizon: Scalar) -> Callable:
            dt = horizon * exprel(-reversion * horizon)
            dw = jnp.sqrt(horizon * exprel(-2 * reversion * horizon)) * self.arrays["model/signs"]
            return lambda x: sum(payoff(problem.advance(t, x, dt, leap)) for leap in (dw, -dw)) / 2

        functions = [smoothed(lambda x: terminal(problem, x), to_end)]
        if problem.obstacle is not None:
            functions += [smoothed(lambda x: obstacle(problem, t + to_date, x), to_date)]
        functions += [lambda x, s=switch: s(x).astype(x.dtype) for switch in _switches(problem)]
        if self.has_source:
            functions += [lambda x: driver(problem, t, x, row["frame/level"], flat)]
        functions += [lambda x: jnp.sum(_scaled(row, x) ** 2) / 2]
        for c in (1, 2) * (problem.d > 1):
            functions += [lambda x, c=c: jax.nn.logsumexp(c * row["frame/coldness"] * x) / c]
        found = [_with_gradient(function, x) for function in functions]
        if (user := self.user) is not None:

            def own(x: State) -> Array:
                return jnp.ravel(user(t, x)).astype(x.dtype)

            found += zip(own(x), jax.jacrev(own)(x), strict=True)
        return found


def read_field(header: dict[str, Any], arrays: dict[str, Any]) -> FieldOfFormat1:
    """The field in a file, without its functions."""
    names = [*_REQUIRED, *({"model/spread", "slices/growth/form"} & arrays.keys())]
    kept, curved = {name: arrays[name] for name in names}, header.get("curved", False)
    y0, grad0 = arrays["y0"], arrays["grad0"]
    return FieldOfFormat1(kept, y0, grad0, None, None, curved=curved, **header["features"])


def _switches(problem: Problem) -> list:
    return switches_in(1, problem.g)[:1] if problem.d > 1 else []  # type: ignore[arg-type]


def _scaled(row: Row, x: State) -> State:
    return (x - row["frame/scaling/centre"]) * row["frame/scaling/gain"]


def _growth(row: Row, s: State) -> tuple[Scalar, State]:
    """The value and the gradient in s. Each polynomial goes on as a line beyond the edge."""
    inside, slopes = jnp.clip(s, -_EDGE, _EDGE), list(enumerate(row["growth/slopes"]))
    slope = jnp.stack([c * inside**j for j, c in slopes]).sum(axis=0)
    height = sum(c * inside ** (j + 1) / (j + 1) for j, c in slopes) + slope * (s - inside)
    bend = s @ row["growth/form"] if "growth/form" in row else 0 * s
    return jnp.sum(_finite(height + s * bend / 2)), slope + bend


def _finite(values: Array) -> Array:
    return jnp.where(jnp.isfinite(values), values, 0.0)


def _with_gradient(fn: Callable, x: State) -> tuple[Scalar, State]:
    try:
        return jax.value_and_grad(fn)(x)
    except UNTRANSFORMABLE:
        return fn(jax.lax.stop_gradient(x)), jnp.zeros_like(x)
