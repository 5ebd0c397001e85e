"""What a problem needs beyond the plain scheme.

The pilot finds these out as numbers, so under a caller's `jit` the program holds every remedy that
the problem's form allows. Elsewhere those that are not needed are dropped before compiling.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream
from ...equation.problem import Problem
from ...runtime.arrays import xp
from ..model.chart import Chart
from ..mover import Mover, mover_of


class Needs(NamedTuple):
    """None stands for a remedy that is known not to be needed."""

    is_rough: Bool[Array, ""]  # the error of the paths may fall as √Δt, or more slowly
    substeps: Int[Array, ""] | None
    widening: Scalar  # of the noise, under which some paths reach a rare payoff
    is_sheer: Bool[Array, ""]  # g rises from zero so fast that in the chart it seems to jump
    chart: Chart
    fans: Bool[Array, ""] | None  # f steers so hard that the particles must search for its modes
    routes: Float[Array, "starts q"] | None  # steady drifts to modes, if some are hidden from x0
    floor: Scalar  # u is never under this, so it does not pay to stop for less
    has_roots: Bool[Array, ""] | None  # some noise dies out at zero
    tries: Int[Array, ""] | None  # for a jump, in each step
    are_known: bool = False  # so every remedy that is left acts

    def hides_modes(self) -> Bool[Array, ""]:
        """Whether there are routes to take."""
        return xp.array(False) if self.routes is None else xp.any(self.routes != 0)

    def mover(self, problem: Problem, seed: Seed, stream: Stream) -> Mover:
        """What moves the paths of this stream."""
        chart = self.chart
        if chart.gains is not None and self.has_roots is not None:
            # Beside a root a path leaps, and u is then nearer to linear in x.
            chart = chart._replace(gains=xp.where(self.has_roots, 0.0, chart.gains))
        mover = mover_of(problem, self.substeps, seed, stream, self.tries)
        return dataclasses.replace(mover, chart=chart, always_cuts=self.are_known is True)


def known_needs(needs: Needs) -> Needs:
    """The same needs, without the remedies that would do nothing."""
    return _kept(
        needs, lambda found, idle: found is not None and bool(np.any(np.asarray(found) != idle))
    )


def no_needs(needs: Needs) -> Needs:
    """What `known_needs` gives for most problems."""
    return _kept(needs, lambda found, idle: False)


def _kept(needs: Needs, acts: Callable) -> Needs:
    centre, gains, value_gain = needs.chart
    centre, gains = (centre, gains) if acts(gains, 0) else (None, None)
    return needs._replace(
        substeps=needs.substeps if acts(needs.substeps, 1) else None,
        fans=needs.fans if acts(needs.fans, False) else None,
        routes=needs.routes if acts(needs.routes, 0) else None,
        has_roots=needs.has_roots if acts(needs.has_roots, False) else None,
        chart=Chart(centre, gains, value_gain if acts(value_gain, 0) else None),
        are_known=True,
    )
