"""A model as the entries of a file of format 2 or 3, and back."""

import functools
import json
import typing
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import Problem, driver, terminal
from ..equation.system import as_stated
from ..model.features import Basis, Frame
from ..model.landmarks import landmarks
from ..model.line import Line
from ..model.profiles import COORDINATE_TERMS
from ..model.slice import Model, Ridges, Slice, TrustRegion
from ..model.transform import Transform
from .field import Stored, named
from .fingerprint import fingerprint
from .local_field import LocalField

_RENAMED = {"slices/region/": "slices/leash/", "model/transform/": "model/chart/"}  # in a file


def stored_model(field: LocalField) -> Stored:
    """All that a file must hold. One equation has no axis of components there."""
    model, basis, problem = field.model, field.model.basis, field.problem
    parts = {
        "times": model.times,
        "exercise": model.exercise,
        "checks": field.checks,
        "line": field.line,
        "thin": field.thin,
    }
    parts |= {
        name: getattr(basis, name) for name in ("widths", "extreme", "transform", "wall_noise")
    }
    slices, parts["correction"] = jax.device_get((model.slices, field.correction))
    slices = _transposed(slices)
    slices = as_stated(problem, slices, model.times.ndim)
    parts["correction"] = as_stated(problem, parts["correction"], -1)
    arrays = named("model", parts) | named("slices", slices)
    recipe = _recipe(basis) | {"has_f_on_g": basis.retired is not None, "is_lean": False}
    return Stored(
        basis.format,
        json.dumps({"features": recipe}),
        {_in_file(name): array for name, array in arrays.items()},
    )


def read_model(stored: Stored, problem: Problem, features: Callable | None) -> LocalField | None:
    """The field with its functions back, or None if they are not the ones that it had."""
    version, arrays, recipe = stored.version, stored.arrays, stored.header["features"]

    def build(kind: Any, name: str) -> Any:
        if kind == TrustRegion | None:
            return build(TrustRegion, name) if _in_file(f"{name}/low") in arrays else None
        if not hasattr(kind, "_fields"):
            return jnp.asarray(arrays[_in_file(name)])
        return kind(
            *(build(part, f"{name}/{field}") for field, part in typing.get_type_hints(kind).items())
        )

    def model(name: str) -> Any:
        return jax.tree.map(jnp.asarray, arrays.get(_in_file(f"model/{name}")))

    transform = Transform(*(model(f"transform/{name}") for name in Transform._fields))
    parts = model("widths"), model("extreme"), transform, model("wall_noise")
    basis = Basis(
        problem,
        features,
        *parts,
        format=version,
        retired=_f_on_g if recipe.get("has_f_on_g") else None,
    )
    checks, known = _fingerprint(problem), model("checks")
    is_same = all(recipe.get(name, []) == found for name, found in _recipe(basis).items())
    if (
        not is_same
        or checks.shape != known.shape
        or not np.allclose(checks, known, rtol=1e-4, atol=0, equal_nan=True)
    ):
        return None
    slices, correction = build(Slice, "slices"), jnp.ravel(model("correction"))
    slices = jax.vmap(_filled_out)(slices) if recipe.get("is_lean") else slices
    slices = slices if problem.equations else jax.tree.map(lambda a: a[:, None], slices)
    slices = _transposed(slices)
    line = build(Line, "model/line") if "model/line/values" in arrays else None
    return LocalField(
        Model(basis, model("times"), model("exercise"), slices),
        correction,
        known,
        line,
        model("thin"),
    )


_fingerprint = eqx.filter_jit(fingerprint)


def _transposed(slices: Slice) -> Slice:
    """In a file each profile is a row."""
    ridges = slices.ridges._replace(profiles=slices.ridges.profiles.mT)
    return slices._replace(
        ridges=ridges, trend=slices.trend._replace(profiles=slices.trend.profiles.mT)
    )


def _in_file(name: str) -> str:
    for ours, theirs in _RENAMED.items():
        name = name.replace(ours, theirs)
    return name


def _recipe(basis: Basis) -> dict[str, Any]:
    """Which features the model has."""
    names, marks = basis.names(), list(landmarks(basis.problem, basis.format, None, None))
    counts = {"switch_count": names.count("switch"), "user_count": names.count("user")}
    return counts | {"has_source": "f" in names, "landmarks": marks}


def _f_on_g(basis: Basis, frame: Frame, x: State) -> Scalar:
    """f at the z of g, a feature that some stored models have."""
    problem, y = basis.problem, basis.transform.value(frame.typical_y)[0]
    return driver(
        problem,
        frame.t,
        x,
        y,
        problem.z(frame.t, x, jax.grad(functools.partial(terminal, problem))(x)),
    )


def _filled_out(lean: Slice) -> Slice:
    """A lean model has no soft maxima, which are its last two features, and a plane for a trend."""
    (weights, profiles, warp), d = lean.ridges, len(lean.trend.slope)

    def padded(rows: Array) -> Array:
        return jnp.concatenate([rows, jnp.zeros_like(rows[:2])])

    weights = jnp.concatenate([padded(weights[:, :-1].T).T, weights[:, -1:]], axis=1)
    zeros = jnp.zeros((d, COORDINATE_TERMS), weights.dtype)
    return lean._replace(
        scaling=jax.tree.map(padded, lean.scaling),
        mean_gradients=padded(lean.mean_gradients),
        ridges=Ridges(weights, profiles, warp),
        trend=lean.trend._replace(profiles=zeros, form=zeros[:, 0]),
    )
