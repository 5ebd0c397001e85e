"""`solve_to` in a new process, compiling included. Errors are relative."""

import time

import jax
import numpy as np

import jaxfbsde as fb

from .measure import cold, header, matching, row
from .problems import entry
from .problems.catalogue import CASES, LARGE
from .problems.coupled import CONTROLS, SYSTEMS
from .problems.mixed import MIXED

# These are also solved to 1e-4. All have d = 100 or more.
FINE = "allen_cahn", "hjb", "quadratic_gradient", "reaction_diffusion", "barenblatt", "lq_control"


def measure(name: str, rtol: float, allowed: float) -> list:
    own = MIXED | SYSTEMS | CONTROLS
    case = own[name]() if name in own else entry(name)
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
    header("problem", "seconds", "M", "N", "error", "bar", "status")
    for name in matching(only, CASES | LARGE):
        row(name, *cold(measure, name, 1e-3, 300 if name in LARGE else 60))
    for name in matching(only, [f"{name} rtol=1e-4" for name in FINE]):
        row(name, *cold(measure, name.split()[0], 1e-4, 120))
