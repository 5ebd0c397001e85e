"""What a sweep leaves, and whether it calls for another."""

from typing import NamedTuple

from jaxtyping import Array, Bool, Int, Scalar

from ...core.status import Status
from ...equation.traits import value_shape
from ...runtime.arrays import xp
from ..model.features import Basis
from ..packing import Packed, pack
from ..scaling import finite
from .start import blank_slice

# Sweep again while E∫|∂f/∂z − guide|²dt exceeds this: the particles are then more than about a
# standard deviation away from where the solution's information comes from.
MISGUIDED = 0.5
# The steps' own error may keep it higher, so two sweeps in a row under this are enough too.
_SETTLED = 2.0


class Record(NamedTuple):
    """The statistics of each step."""

    y_mean: Scalar
    z_squared: Scalar
    newton_iterations: Scalar
    anchors_used: Scalar
    held_out: Scalar
    fit_steps: Scalar
    misguided: Scalar
    drift_squared: Scalar
    steepness: Scalar  # about x0


class Swept(NamedTuple):
    """The last sweep's result, and how many sweeps there were."""

    slices: Packed
    records: Packed
    status: Int[Array, ""]
    sweeps: Int[Array, ""]
    allowed_lag: Scalar
    has_new_lead: Bool[Array, ""]  # g is to lead, which so far only the slice at T knows

    def lag(self) -> Scalar:
        """E∫|∂f/∂z − guide|²dt."""
        return xp.sum(finite(self.records.unpack().misguided))

    def drift_squared(self) -> Scalar:
        """The particles' mean of |∂f/∂z|², at the step where that is largest; ∞ with none."""
        return xp.where(self.sweeps > 0, xp.max(self.records.unpack().drift_squared), xp.inf)

    def next_allowed_lag(self) -> Scalar:
        """The `allowed_lag` of a sweep that follows this one."""
        is_near = (self.sweeps > 0) & (self.status == 0) & (self.lag() < _SETTLED)
        return xp.where(is_near, _SETTLED, MISGUIDED).astype(self.allowed_lag.dtype)


def nothing_swept(basis: Basis, steps: int, particles: int, anchors: int) -> Swept:
    """The result of no sweep at all: g at every time."""

    def stacked(row: Packed, *rows: int) -> Packed:
        return row.holding(xp.broadcast_to(row.data, (*rows, len(row.data))))

    at_end, zero = pack(blank_slice(basis, particles, anchors)), xp.zeros((), xp.int32)
    record = pack(Record(*xp.zeros(len(Record._fields), at_end.data.dtype)))
    slices = stacked(at_end, steps + 1, *value_shape(basis.problem))
    records = stacked(record, steps)
    return Swept(slices, records, zero, zero, xp.zeros((), record.data.dtype), zero != 0)


def is_misguided(swept: Swept) -> Bool[Array, ""]:
    """Whether another sweep, under this one's drift, would put the particles somewhere else.

    A drift out of the cloud carries the error of extrapolation into it, and a steep f can blow that
    up. So after a blow-up any drift is worth following.
    """
    blew_up = (swept.status == Status.NEWTON_DIVERGED) | (swept.status == Status.BLOW_UP)
    return xp.where(swept.status == 0, swept.lag() > swept.allowed_lag, blew_up & (swept.lag() > 0))


def calls_for_another(swept: Swept) -> Bool[Array, ""]:
    """Whether another sweep would give a better model."""
    return is_misguided(swept) | swept.has_new_lead
