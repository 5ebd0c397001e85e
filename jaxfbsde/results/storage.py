"""Saving and loading solutions. `docs/files.md` describes the format."""

import dataclasses
import io
import json
import os
import struct
import zipfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..arguments.signatures import traced
from ..equation.control.lowering import as_problem
from ..equation.control.problem import ControlProblem
from ..equation.lowering import AnyProblem, solvable
from ..equation.problem import Problem
from ..equation.traits import value_shape
from ..inputs import known
from . import format1, format2
from .field import Field, Stored, named
from .files import atomically
from .solution import ErrorParts, Settings, Solution
from .stored_model import read_model, stored_model

FORMAT, VERSION = "jaxfbsde solution", 3

_PLAIN = ("y0", "z0", "grad0", "stderr", "error", "lower", "upper", "x0", "T", "key_data")


def save(solution: Solution, path: str | os.PathLike) -> None:
    """Write a solution, with its settings and its key. An older file survives any failure."""
    if not isinstance(solution, Solution):
        raise TypeError(f"save takes a Solution and then a path; got {type(solution).__name__}.")
    if known(solution.y0) is None:
        raise TypeError("A solution cannot be saved under jit, vmap or grad. Return it first.")
    settings = dataclasses.asdict(solution.settings) | {"options": dict(solution.settings.options)}
    header: dict[str, Any] = {"format": FORMAT, "version": VERSION, "settings": settings}
    arrays = {name: getattr(solution, name) for name in _PLAIN} | {"status": solution._code}
    arrays |= named("errors", solution.errors) | named("stats", solution.stats)
    if (field := solution._field) is not None:
        stored = field if isinstance(field, Stored) else _stored(field)
        header |= {"version": stored.version} | stored.header
        arrays |= stored.arrays
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with atomically(path) as file:
        np.savez(file, **{name: np.asarray(array) for name, array in arrays.items()})  # type: ignore[arg-type]


def load(
    path: str | os.PathLike, problem: AnyProblem | None = None, *, features: Callable | None = None
) -> Solution:
    """Read a solution.

    A file holds numbers and no code. So `u`, `grad`, `paths` and the policies need the `problem`
    again, and the `features` if you gave any. All else is there without them.
    """
    with open(path, "rb") as file:
        raw = file.read()
    try:
        arrays = _unpack(raw)
        header = json.loads(arrays["header"].tobytes())
        if header["format"] != FORMAT:
            raise ValueError("it is in another format")
        solution = _read(header, arrays) if header["version"] <= VERSION else None
    except Exception as error:  # damaged bytes can raise almost anything
        raise ValueError(f"{path} is damaged, or is not a saved solution: {error}") from error
    if solution is None:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {VERSION} that this "
            "jaxfbsde reads. Upgrade jaxfbsde."
        )
    return solution if problem is None else _attach(solution, problem, features)


def _stored(field: Any) -> Stored:
    return field.stored() if isinstance(field, format1.FieldOfFormat1) else stored_model(field)


def _unpack(raw: bytes) -> dict[str, np.ndarray]:
    """The arrays of an archive. Each entry's checksum is verified before a byte of it is used."""
    arrays = {}
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for entry in archive.infolist():
            stream = io.BytesIO(archive.read(entry))
            array = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):
                raise ValueError(f"{entry.filename} is longer than its shape")
            arrays[entry.filename.removesuffix(".npy")] = array
    # The archive's list of entries has no checksum, and a wrong length in it hides the later ones.
    (listed,) = struct.unpack_from("<H", raw, raw.rindex(b"PK\x05\x06") + 10)
    if len(arrays) != listed:
        raise ValueError(f"it has {len(arrays)} of its {listed} entries")
    return arrays


def _read(header: dict[str, Any], arrays: dict[str, Any]) -> Solution:
    """Arrays stay NumPy's, so that a float64 file loses nothing in a float32 program."""
    own = {name: entry for name, entry in header.items() if name in ("features", "curved")}
    model = {
        name: array for name, array in arrays.items() if name.startswith(("model/", "slices/"))
    }
    field = Stored(header["version"], json.dumps(own), model) if own else None
    settings = header["settings"] | {"options": tuple(header["settings"]["options"].items())}
    return Solution(
        **{name: arrays[name] for name in _PLAIN},
        errors=ErrorParts(*(arrays[f"errors/{name}"] for name in ErrorParts._fields)),
        stats={k.removeprefix("stats/"): v for k, v in arrays.items() if k.startswith("stats/")},
        settings=Settings(**settings),
        _code=arrays["status"],
        _field=field,
    )


def _attach(solution: Solution, problem: AnyProblem, features: Callable | None) -> Solution:
    if not isinstance(problem, AnyProblem):
        raise TypeError(
            f"problem must be a Problem or a ControlProblem; got {type(problem).__name__}."
        )
    if not isinstance(stored := solution._field, Stored):
        return solution
    if solution.x0.ndim > 1:
        raise ValueError("The file holds a batch of solutions, and one problem cannot serve them.")
    if problem.x0.dtype != solution.x0.dtype:
        raise ValueError(
            f"The file is in {solution.x0.dtype} and the problem in {problem.x0.dtype}. Build the "
            "problem in the file's precision; float64 needs jax_enable_x64."
        )
    if stored.header["features"]["user_count"] and features is None:
        raise ValueError("This solution used features of your own: pass them again as features=.")
    user = None if features is None else traced("features", features, problem.x0, problem.q)
    same = (problem.d, problem.q) == (len(solution.x0), solution.z0.shape[-1])
    field: Field | None = None
    if same and stored.version > 1:
        if isinstance(problem, ControlProblem) and stored.version == 2:
            problem = as_problem(problem, format2.middle_box)
        if value_shape(problem := solvable(problem)) == solution.y0.shape:
            field = read_model(stored, problem, user)
    elif same and isinstance(problem, Problem) and problem.equations is None:
        arrays = stored.arrays | {"y0": solution.y0, "grad0": solution.grad0}
        field = format1.read_field(stored.header, arrays).attached(problem, user)
    if field is None:
        raise ValueError("This is not the problem that was solved: its x0, T or functions differ.")
    return solution.replace(_field=jax.tree.map(jnp.asarray, field))
