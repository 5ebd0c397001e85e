"""A lean model: a few ridges, the radius and a plane, fitted to few particles.

In many dimensions u often varies along one line, or with the distance from x0. The rest of a whole
model then fits only noise, and takes most of the time. A lean sweep must meet a whole one's goal.
"""

import dataclasses

from jaxtyping import Array, Bool

from ..equation.problem import Problem, driver_reads
from .fitted import Fitted
from .model.chart import Chart
from .model.slice import Model
from .plan.needs import no_needs
from .sweep.swept import MISGUIDED, nothing_swept

PARTICLES = 256
_ANCHORS = 5
_FEWEST_DIMENSIONS = 20


def may_suit(problem: Problem) -> bool:
    """Whether the form of the problem allows one."""
    is_plain = problem.obstacle is None and problem.reach is None and not driver_reads(problem)["x"]
    return is_plain and problem.d >= _FEWEST_DIMENSIONS


def suits(empty: Fitted) -> Bool[Array, ""]:
    """Whether g is simple, the drift ∂f/∂z is weak, and the problem needs no remedy."""
    pilot, needs = empty.pilot, empty.pilot.needs
    found = pilot.is_simple & (pilot.steering.strength < MISGUIDED) & ~needs.chart.bends()
    for flag in (
        needs.fans,
        needs.has_roots,
        None if needs.substeps is None else needs.substeps > 1,
    ):
        found = found if flag is None else found & ~flag
    return found & (empty.swept.sweeps == 0)


def emptied(whole: Fitted) -> Fitted:
    """An empty lean model, on the same grid."""
    old, times, exercise = whole.model.basis, whole.model.times, whole.model.exercise
    basis = dataclasses.replace(old, is_lean=True, has_f_on_g=False, chart=Chart(), line=None)
    swept = nothing_swept(basis, len(times) - 1, PARTICLES, _ANCHORS)
    pilot = whole.pilot._replace(needs=no_needs(whole.pilot.needs))
    return Fitted(Model(basis, times, exercise, swept.slices), swept, whole.grid, pilot)
