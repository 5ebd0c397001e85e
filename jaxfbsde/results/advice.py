"""In words, what went wrong in one run or what widens its bar, and what to do about it."""

import math
from typing import TYPE_CHECKING

import numpy as np

from ..status import Status

if TYPE_CHECKING:
    from .solution import ErrorParts, Solution

FEWEST_EXIT_STEPS = 6.0  # in the mean time to a wall, under which three grids can agree by chance
_FRONT = (
    "u carries itself into a front near x0 that is too sharp for the fit to place, so "
    "the bar spans all of g. If u varies along one direction only, N = 128 resolves a "
    "front that is four times sharper than N = 32 does. A larger sigma widens it."
)


def steps_wanted(solution: "Solution") -> int | None:
    """The N that its domain calls for, if its own was too small for that."""
    if not (found := float(solution.stats.get("exit_steps", np.inf))) < FEWEST_EXIT_STEPS:
        return None
    return 4 * math.ceil(solution.settings.N * 1.5 * FEWEST_EXIT_STEPS / found / 4)


def of_failure(solution: "Solution") -> str:
    """For a run that has no answer."""
    if solution.status == Status.UNRESOLVED and (N := steps_wanted(solution)):
        return f"The steps are long beside the time that a path takes to a wall. Raise N to {N}."
    if solution.status == Status.UNRESOLVED and solution.stats.get("unplaced", 0) > 0:
        return _FRONT
    message, problem = solution.status.message, getattr(solution._field, "problem", None)
    if solution.status not in (Status.NEWTON_DIVERGED, Status.BLOW_UP, Status.UNRESOLVED):
        return message
    if getattr(problem, "control", None) is not None:
        return (
            f"{message} If neither helps, the particles cannot follow the policy: the plant is "
            "unstable, or the horizon is hundreds of times its time to settle."
        )
    if solution.status == Status.UNRESOLVED:
        return message
    return f"{message} If neither helps, the solution itself blows up before t = 0: shorten T."


def of_bar(solution: "Solution", parts: "ErrorParts", may_stop: bool) -> str:
    """For one that has, with these parts in its bar."""
    stats, half = solution.stats, np.max(solution.error) / 2
    if solution.settings.scheme == "EnsembleMean":
        return "Algorithm 1 has a bias that it cannot measure. For an error bar, use the default."
    if stats.get("lost", 0) > half:
        return (
            "On some particles the model curves the wrong way for a best control to exist, "
            "and that is most of the bar. Give bounds, or raise M."
        )
    if stats.get("missed_gain", 0) > half:
        return (
            "The cost has a better valley in a than the policy's search finds, and that is most "
            "of the bar. Solve with bounds about each valley, and compare."
        )
    if stats.get("unplaced", 0) > 0:
        return _FRONT
    if stats.get("on_lattice", False):
        return (
            "A lattice solved this plane front, so M and max_seconds play no part. It grows "
            "finer from N = 32 to N = 128. An error near rounding needs float64."
        )
    fit = "The gap between the bounds is the largest part: raise M and N"
    fit = fit if may_stop else "The regression is the largest part: raise M"
    return (
        "Sampling error is the largest part: raise M.",
        "The time step is the largest part: raise N.",
        f"{fit}, or add features with LocalRegression(features=...).",
    )[int(np.argmax(parts))]
