"""What the plan and the sweep hand to the fresh pass."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Scalar

from ..runtime.arrays import xp
from .model.slice import Model
from .plan.grid import Grid
from .plan.needs import Needs
from .plan.pilot import Pilot
from .sweep.swept import Swept

# T times the slope of ∂f/∂z in W. A fit may smear a front, and so show only that the wave breaks.
_SHARP, _BREAKING = 12.0, 2.5
# The Péclet numbers T·|∂f/∂z|² under which no wave breaks, and above which it leaves a sharp front.
_VISCOUS, _INVISCID = 1.0, 30.0


class Fitted(NamedTuple):
    """All that the fresh pass needs."""

    model: Model
    swept: Swept
    grid: Grid
    pilot: Pilot

    def doubt(self) -> Scalar:
        """The span of g, if u carries itself into a sharp front near x0, and otherwise 0.

        The fit may misplace such a front, and paths on either side of it would never know. It may
        even lose one, so the pilot is asked too.
        """
        problem, line = self.model.basis.problem, self.model.basis.line
        _, peak, _, (low, high), overturns = self.pilot.steering
        steepness = problem.T * xp.max(self.swept.records.unpack().steepness)
        is_sharp = steepness > xp.where(peak > _INVISCID, _BREAKING, _SHARP)
        is_sharp |= overturns & (peak > _INVISCID / 2)
        is_placed = xp.array(False) if line is None else line.is_used()
        return xp.where(is_sharp & (peak > _VISCOUS) & ~is_placed, high - low, 0.0)

    def lost(self) -> Scalar | None:
        """What a policy may lose where the model has no optimum: all that it gains elsewhere."""
        if (leash := self.model.slices.unpack().leash) is None:
            return None
        return xp.sum(xp.diff(self.model.times) * (leash.lost * leash.stake)[:-1])

    def after(self, swept: Swept) -> "Fitted":
        """The same, with this sweep's slices."""
        return self._replace(
            model=dataclasses.replace(self.model, slices=swept.slices), swept=swept
        )

    def with_needs(self, choose: Callable[[Needs], Needs]) -> "Fitted":
        """The same, with other needs."""
        needs = choose(self.pilot.needs)
        basis = dataclasses.replace(self.model.basis, chart=needs.chart)
        model = dataclasses.replace(self.model, basis=basis)
        return self._replace(model=model, pilot=self.pilot._replace(needs=needs))
