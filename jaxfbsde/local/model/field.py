"""u(t, x) between the model's times, how far from the particles it holds, and how it is stored."""

import dataclasses
import functools
import typing
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Scalar

from ...core.noise import Seed, Stream, seed_of
from ...core.paths import Move
from ...equation.dynamics import State
from ...equation.problem import Problem
from ...equation.traits import incidents
from ...results.field import Field, SampledPaths, Stored, named
from ..mover import mover_of
from ..packing import pack
from ..plan.pilot import SEED
from ..plan.substeps import resolve
from ..scaling import inverse
from ..stopping import reflect
from ..tolls import across_date, passed, passed_date
from .chart import Chart
from .features import Basis, make_basis
from .fingerprint import fingerprint
from .line import Line
from .lookup import Arriving
from .sampling import eventful_paths
from .slice import Leash, Model, Slice, evaluate_in_chart

# In standard deviations of the cloud. No particle of a Gaussian cloud is this far out, while the
# skewed tails of prices, which do reach 6, are not reported.
_FAR = 8.0
_FAR_RADIUS = 6.0
_COUNTS = ("switch_count", "user_count", "has_source")
_CHOICES = ("has_f_on_g", "is_lean")


class LocalField(Field):
    """The model, joined to the answer at x0."""

    model: Model
    correction: Scalar  # y0 less the model's value, which is added at t = 0
    checks: Array  # the problem's fingerprint

    @property
    def problem(self) -> Problem:
        return self.model.basis.problem

    @property
    def times(self) -> Array:
        return self.model.times

    @property
    def exercise(self) -> Array:
        return self.model.exercise

    @property
    def has_own_features(self) -> bool:
        return self.model.basis.user_count > 0

    def at(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        return self._decided(t, x)[:2]

    def stops(self, t: Scalar, x: State) -> Bool[Array, ""]:
        return self._decided(t, x)[2]

    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        problem, is_given = self.problem, jnp.array(False)
        if (boundary := problem.boundary) is not None:
            is_given = boundary.landed(t, problem.x0, x)[1].odds == 0
        if problem.events is not None:
            moved, toll = across_date(problem, t, x)
            is_given |= toll.odds == 0
        found = self._among_particles(t, x if problem.events is None else moved)
        found = found if boundary is None else found & boundary.holds(x)
        return found | (is_given & self.in_span(t, is_given))

    def _among_particles(self, t: Scalar, x: State) -> Bool[Array, ""]:
        model, (k, _) = self.model, self.bracket(t)
        basis, names = model.basis, model.basis.names()
        x, x0 = (basis.chart.charted(point)[0] for point in (x, self.problem.x0))

        def near(row: Array) -> Array:
            fitted = model.slice(row)
            scaling = fitted.frame.scaling
            # A coordinate without noise is known only along its track, to within a step or so.
            before = jnp.where(row > 1, model.slice(row - 1).frame.scaling.centre, x0)
            slack = 2 * jnp.abs(model.slice(jnp.maximum(row, 1)).frame.scaling.centre - before)
            on_track = jnp.abs(x - scaling.centre) <= slack + 1e-5 * jnp.abs(x)
            inside = jnp.all(jnp.where(scaling.gain > 0, jnp.abs(scaling(x)) <= _FAR, on_track))
            if basis.thin is not None:
                growth = jnp.max(inverse(scaling.gain * basis.widths), initial=1)
                across = basis.thin @ jnp.where(scaling.gain > 0, x - scaling.centre, 0.0)
                inside &= jnp.all(jnp.abs(across) <= _FAR * growth)
            along = fitted.argument_scaling(evaluate_in_chart(basis, fitted, x).arguments)
            inside &= jnp.all(jnp.abs(along) <= _FAR, where=fitted.ridges.planes())
            if "radius" not in names:
                return inside
            # In many dimensions the cloud is a shell, and its centre is as foreign as its outside.
            i = names.index("radius")
            radius, typical = basis.others(fitted.frame, x)[i - 1][0], fitted.scaling.centre[i]
            shell = 2 * (jnp.sqrt(radius * typical) - typical) * fitted.scaling.gain[i]
            return inside & (shell <= _FAR) & ((shell >= -_FAR_RADIUS) | (k == 0))

        rows = jnp.minimum(jnp.stack([k, k + 1]), len(self.times) - 2)
        return self.in_span(t, jnp.any(jax.vmap(near)(rows)))

    def move(self, seed: Seed) -> Move:
        substeps = resolve(self.problem, SEED)[0]
        return mover_of(self.problem, substeps, seed, Stream.PATHS)

    def sample(self, key: Array, M: int) -> SampledPaths:
        if incidents(self.problem):
            return eventful_paths(self, seed_of(key), M)
        return super().sample(key, M)

    def stored(self) -> Stored:
        model, basis = self.model, self.model.basis
        parts: dict[str, Any] = {
            "times": model.times,
            "exercise": model.exercise,
            "correction": self.correction,
        }
        parts |= {"widths": basis.widths, "extreme": basis.extreme, "checks": self.checks}
        header = {"features": {name: getattr(basis, name) for name in (*_COUNTS, *_CHOICES)}}
        if basis.landmarks:
            header["features"]["landmarks"] = basis.landmarks
        parts |= {
            "chart": basis.chart,
            "line": basis.line,
            "wall_noise": basis.wall_noise,
            "thin": basis.thin,
        }
        return Stored(
            basis.format, header, named("model", parts) | named("slices", model.slices.unpack())
        )

    def attached(self, problem: Problem, features: Callable | None) -> "LocalField | None":
        old = self.model.basis
        basis = make_basis(problem, features, old.widths, old.extreme, format=old.format)
        kept = {
            name: getattr(old, name) for name in (*_CHOICES, "chart", "line", "wall_noise", "thin")
        }
        basis = dataclasses.replace(basis, **kept)
        checks = fingerprint(problem)
        if any(getattr(basis, name) != getattr(old, name) for name in (*_COUNTS, "landmarks")):
            return None
        if checks.shape != self.checks.shape:
            return None
        if not np.allclose(checks, self.checks, rtol=1e-4, atol=0, equal_nan=True):
            return None
        return dataclasses.replace(self, model=dataclasses.replace(self.model, basis=basis))

    def _decided(self, t: Scalar, x: State) -> tuple[Scalar, State, Array]:
        """u and ∇u, and whether to stop. Outside the domain the walls say what u is."""
        if (boundary := self.problem.boundary) is None:
            return self._inside(t, x)
        landed = passed(functools.partial(boundary.landed, t, self.problem.x0), x)
        value, gradient, stops = self._inside(t, landed.x)
        return *landed.before(value, gradient), stops & (landed.toll.odds > 0)

    def _inside(self, t: Scalar, x: State) -> tuple[Scalar, State, Array]:
        model, events = self.model, self.problem.events
        now = model.slice(self.nearest(t)).moment(self.is_date(t))._replace(t=t)
        if events is None:
            return reflect(self.problem, now, x, *self.going_on(t, x))
        dated = passed_date(self.problem, t, x)
        return reflect(
            self.problem, dated.moment(now), x, *dated.before(*self.going_on(t, dated.x))
        )

    def going_on(self, t: Scalar, x: State) -> tuple[Scalar, State]:
        """u and ∇u just after t."""
        model, events, (k, later) = self.model, self.problem.events, self.bracket(t)

        def side(row: Array) -> tuple[Scalar, State]:
            fitted, is_ahead = model.slice(row), (row > k) & (later < 1)
            is_event = None
            if events is not None:
                is_event = (
                    is_ahead
                    & events.fall_on(model.times[row])
                    & ~(events.fall_on(t) & (later > 0.5))
                )
            u = Arriving(
                self.problem, model.basis, fitted, model.exercise[row] & is_ahead, is_event
            )
            return u.at(x, jnp.where(row == 0, self.correction, 0.0))[:2]

        values, gradients = jax.lax.map(side, jnp.stack([k, k + 1]))
        weights = jnp.stack([1 - later, later])
        return weights @ values, weights @ gradients


def read_field(header: dict[str, Any], arrays: dict[str, Any]) -> LocalField:
    """The field that `stored` gave, without its functions."""

    def build(kind: Any, name: str) -> Any:
        if kind == Leash | None:
            return build(Leash, name) if f"{name}/low" in arrays else None
        if not hasattr(kind, "_fields"):
            return arrays[name]
        parts = typing.get_type_hints(kind).items()
        return kind(*(build(part, f"{name}/{field}") for field, part in parts))

    times = arrays["model/times"]
    slices = pack(build(Slice, "slices"), arrays["slices/is_terminal"].shape)
    recipe = arrays["model/widths"], arrays["model/extreme"]
    chart = Chart(*(arrays.get(f"model/chart/{name}") for name in Chart._fields))
    line = build(Line, "model/line") if "model/line/values" in arrays else None
    features = header["features"] | {"landmarks": tuple(header["features"].get("landmarks", ()))}
    features |= {"chart": chart, "line": line, "wall_noise": arrays.get("model/wall_noise")}
    features |= {"thin": arrays.get("model/thin"), "format": header["version"]}
    basis = Basis(None, *recipe, None, **features)  # type: ignore[arg-type]
    model = Model(basis, times, arrays["model/exercise"], slices)
    return LocalField(model, arrays["model/correction"], arrays["model/checks"])
