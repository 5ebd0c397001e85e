"""A lean model: a few ridges, the radius and a plane, fitted to few particles.

In many dimensions u often varies along one line, or with the distance from x0. The rest of a whole
model then fits only noise, and takes most of the time. A lean sweep must meet a whole one's goal.
Its slices change so smoothly that it fits only every second one.
"""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool

from ..equation.problem import Problem
from ..equation.traits import driver_reads, has_controlled_noise, incidents
from ..runtime.arrays import xp
from .fitted import Fitted
from .model.chart import Chart
from .model.slice import Model
from .packing import Packed
from .plan.needs import no_needs
from .scaling import inverse
from .sweep.swept import MISGUIDED, nothing_swept

PARTICLES = 256
_ANCHORS = 5
_FEWEST_DIMENSIONS = 20


def may_suit(problem: Problem) -> bool:
    """Whether the form of the problem allows one."""
    is_plain = problem.obstacle is None and problem.reach is None and not driver_reads(problem)["x"]
    is_plain = is_plain and problem.system is None and not has_controlled_noise(problem)
    return is_plain and not incidents(problem) and problem.d >= _FEWEST_DIMENSIONS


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
    """An empty lean model, on the nodes that its sweep visits."""
    old, kept = whole.model, _visited(len(whole.model.times) - 1)
    basis = dataclasses.replace(old.basis, is_lean=True, has_f_on_g=False, chart=Chart(), line=None)
    swept = nothing_swept(basis, len(kept) - 1, PARTICLES, _ANCHORS)
    pilot = whole.pilot._replace(needs=no_needs(whole.pilot.needs))
    model = Model(basis, old.times[kept], old.exercise[kept], swept.slices)
    return Fitted(model, swept, whole.grid, pilot)


def filled_in(small: Fitted, whole: Model) -> Fitted:
    """The lean fit on all the nodes. Between two slices it has a blend of their parameters."""
    times, swept = whole.times, small.swept
    kept, nodes = _visited(len(times) - 1), np.arange(len(times))
    before, after = np.searchsorted(kept, nodes, "right") - 1, np.searchsorted(kept, nodes)
    start, end = times[kept[before]], times[kept[after]]
    shares = (times - start) * inverse(end - start)

    def blended(rows: Packed, count: int) -> Packed:
        low, high, share = rows.data[before[:count]], rows.data[after[:count]], shares[:count, None]
        return rows.holding(xp.where(low == high, low, low + share * (high - low)))

    slices, records = blended(swept.slices, len(times)), blended(swept.records, len(times) - 1)
    model = Model(small.model.basis, times, whole.exercise, slices)
    return small._replace(model=model, swept=swept._replace(slices=slices, records=records))


def _visited(n: int) -> np.ndarray:
    """Every second node; and all beside x0, where the cloud grows fastest, and beside g."""
    nodes = np.arange(n + 1)
    return nodes[(nodes % 2 == 0) | (nodes < 2) | (nodes >= n - 1)]
