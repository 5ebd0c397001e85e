"""`jaxfbsde run`."""

import argparse
import contextlib
import dataclasses
import json
import math
import pathlib
import sys
import tomllib
from typing import Any

import jax
import numpy as np

from ..equation.control.problem import ControlProblem
from ..problems import Entry
from ..results.files import check_writable
from ..results.solution import Solution
from ..results.storage import save
from ..solver import solve
from ..tolerance.loop import solve_to
from .clock import Timed, timed
from .config import Config, config_from, read_config
from .lookup import find_problem, find_scheme

_M, _N = 4096, 32
_SHOWN = 6  # controls
_TOLERANCES = ("rtol", "atol", "max_seconds")


def run(args: argparse.Namespace) -> int:
    """Solve, print, and return the exit code."""
    config, folder = _config(args)
    if config.float64:
        jax.config.update("jax_enable_x64", True)
    if args.save:
        check_writable(args.save)
    # Whatever the user's own code prints must not end up in the JSON.
    with contextlib.redirect_stdout(sys.stderr if args.json else sys.stdout):
        entry = find_problem(config, folder, list(map(_assignment, args.set)))
        outcome = _solve(config, entry, progress=sys.stderr.isatty())
    report = _report(config, entry, outcome)
    print(json.dumps(report, allow_nan=False) if args.json else _text(report, outcome.result))
    if args.save:
        save(outcome.result, args.save)
    if not report["ok"]:
        print(f"jaxfbsde: {outcome.result.status.message}", file=sys.stderr)
    return 0 if report["ok"] else 1


def _config(args: argparse.Namespace) -> tuple[Config, pathlib.Path]:
    """The file's settings under the flags', and the folder to which its paths are relative."""
    path = pathlib.Path(args.target)
    from_file = path.suffix.lower() == ".toml" or (path.is_file() and path.suffix.lower() != ".py")
    if from_file and not path.is_file():
        raise FileNotFoundError(f"There is no config file {path}.")
    table = dataclasses.asdict(read_config(path) if from_file else Config(args.target))
    flags = {name: getattr(args, name) for name in table if getattr(args, name, None) is not None}
    # A flag for one way of sizing the run sets aside the file's other way.
    if flags.keys() & {"M", "N"}:
        table |= dict.fromkeys(_TOLERANCES)
    if flags.keys() & {"rtol", "atol"}:
        table |= {"M": None, "N": None}
    config = config_from(table | flags)
    if config.scheme != table["scheme"]:
        config = dataclasses.replace(config, options={})
    if config.to_tolerance and (config.M, config.N) != (None, None):
        raise ValueError("Give M and N, or a tolerance for which they are chosen, but not both.")
    return config, path.parent if from_file else pathlib.Path()


def _assignment(text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise ValueError(f"--set takes NAME=VALUE, as in --set d=10; got {text!r}.")
    try:
        return name.strip(), tomllib.loads(f"value = {value}")["value"]
    except tomllib.TOMLDecodeError:
        return name.strip(), value.strip()


def _solve(config: Config, entry: Entry, progress: bool) -> Timed:
    problem, key = entry.problem, jax.random.key(config.seed)
    shared: dict[str, Any] = {"scheme": find_scheme(config), "throw": False}
    if config.memory_limit is not None:
        shared["memory_limit"] = config.memory_limit
    if config.to_tolerance:
        goal = {name: getattr(config, name) for name in _TOLERANCES}
        goal = {name: value for name, value in goal.items() if value is not None}
        return timed(lambda: solve_to(problem, key, progress=progress, **goal, **shared))
    M, N = config.M or _M, config.N or _N
    return timed(lambda: solve(problem, key, M, N, progress=progress, **shared))


def _report(config: Config, entry: Entry, outcome: Timed) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if np.ndim(value):
            return list(map(plain, value))
        return float(value) if math.isfinite(value) else None

    solution, reference = outcome.result, entry.reference
    numbers = ("y0", "stderr", "error", "lower", "upper")
    own = {}
    if isinstance(entry.problem, ControlProblem):
        own["control"] = plain(solution.control(0.0, solution.x0, warn=False))
    elif entry.problem.equations is not None:
        own["equations"] = entry.problem.equations
    return {
        "version": 1,
        "problem": config.problem,
        "d": entry.problem.d,
        "scheme": config.scheme,
        "M": solution.settings.M,
        "N": solution.settings.N,
        "seed": config.seed,
        "dtype": str(solution.y0.dtype),
        "ok": bool(solution.ok),
        "status": str(solution.status),
        **{name: plain(getattr(solution, name)) for name in numbers},
        "errors": {name: plain(part) for name, part in solution.errors._asdict().items()},
        "advice": solution.advice,
        "early_exercise": getattr(entry.problem, "obstacle", None) is not None,
        "reference": reference and plain(reference.value),
        "reference_accuracy": reference and reference.accuracy,
        "reference_origin": reference and reference.origin,
        "seconds": outcome.seconds,
        "compile_seconds": outcome.compile_seconds,
        **own,
    }


def _text(report: dict[str, Any], solution: Solution) -> str:
    def listed(values: Any, style: str) -> str:
        return ", ".join(format(value, style) for value in np.ravel(np.asarray(values, float)))

    rows = [
        ("problem", "{problem}, d = {d}".format(**report)),
        ("run", "{scheme}, M = {M}, N = {N}, seed {seed}, {dtype}".format(**report)),
        *solution.answers(),
    ]
    if report["early_exercise"]:
        rows += [("bounds", f"{float(solution.lower):.6g} to {float(solution.upper):.6g}")]
    if "control" in report:
        more = ", …" * (len(report["control"]) > _SHOWN)
        rows += [("a(0, x0)", listed(report["control"][:_SHOWN], ".4g") + more)]
    if report["reference"] is not None:
        off = np.asarray(solution.y0, float) - report["reference"]
        rows += [
            ("reference", f"{listed(report['reference'], '.7g')} ({report['reference_origin']})")
        ]
        rows += [("off by", listed(off, "+.2g"))]
    rows += [("advice", solution.advice) if report["ok"] else ("status", report["status"])]
    rows += [
        ("time", "{seconds:.2f} s, after {compile_seconds:.1f} s of compiling".format(**report))
    ]
    width = max(10, *(len(name) for name, _ in rows))
    return "\n".join(f"{name:{width}} {text}" for name, text in rows)
