"""`solve_to` in a new process, compiling included. Errors are relative."""

import time

import jax
import numpy as np

import jaxfbsde as fb

from .measure import cold, header, matching, row
from .problems import SETS, entry

# These are also solved to 1e-4. All have d = 100 or more.
FINE = "allen_cahn", "hjb", "quadratic_gradient", "reaction_diffusion", "barenblatt", "lq_control"
# For each set, the tolerance and the seconds that are allowed.
TASKS = {
    "catalogue": (1e-3, 60),
    "large": (1e-3, 300),
    "fine": (1e-4, 120),
    "eventful": (2e-3, 90),
    "coupled": (3e-3, 120),
    "hard": (2e-2, 60),
    "blind_spots": (1e-2, 60),
}


def measure(name: str, rtol: float, allowed: float) -> list:
    case = entry(name)
    began = time.perf_counter()
    solution = fb.solve_to(
        case.problem, jax.random.key(0), rtol=rtol, max_seconds=allowed, throw=False
    )
    seconds, value = time.perf_counter() - began, case.reference.value
    errors, bars = np.ravel(solution.y0 / value - 1), np.ravel(solution.error / np.abs(value))
    worst = np.argmax(np.abs(errors) / bars)  # of a system's components
    error, bar = errors[worst], bars[worst]
    M, N = solution.settings.M, solution.settings.N
    return [f"{seconds:.0f}", M, N, f"{error:+.1e}", f"{bar:.1e}", str(solution.status)]


def main(only: str) -> None:
    """A row's name starts with its set, so that `--only ^eventful` runs one set."""
    header("problem", "seconds", "M", "N", "error", "bar", "status")
    for kind, (rtol, allowed) in TASKS.items():
        for name in FINE if kind == "fine" else SETS[kind]:
            if matching(only, [f"{kind} {name}"]):
                row(f"{kind} {name}", *cold(measure, name, rtol, allowed))
