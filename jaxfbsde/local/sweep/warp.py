"""The feature g at the particles, as a function of a change in its warp; and its derivative."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
from jaxtyping import Array, Float

from ...equation.dynamics import State
from ...equation.tracing.analysis import reads
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.forms import by_form
from ...runtime.kernels import each
from ...runtime.refusal import UNTRANSFORMABLE
from ..model.chart import Chart
from ..model.features import Basis, Feature, Frame, standardised, warped
from ..scaling import Scaling, finite, inverse
from .rows import Rows

Warp = Float[Array, "2 d"]


def as_rows(feature: Feature, scaling: Scaling, width: State) -> Rows:
    """A feature as the regression sees it."""
    values, gradients = standardised(feature, *scaling)
    return Rows(values, xp.columns(gradients) * width[:, None])


class WarpedG(NamedTuple):
    """A change of the shift is in widths of the cloud."""

    basis: Basis
    frame: Frame
    x: Float[Array, "M d"]
    start: Warp
    scaling: Scaling
    unchanged: Rows

    def warp(self, change: Warp) -> Warp:
        """The warp after this change."""
        return self.start + change * self._units()

    def rows(self, change: Warp) -> Rows:
        """g after it."""

        def anew() -> Rows:
            found = self.basis.warped_g(self.frame, self.warp(change), self.x)
            return as_rows(found, self.scaling, self._units()[1])

        return flow.cond(xp.any(change != 0), anew, lambda: self.unchanged)

    def derivative(self, change: Warp) -> tuple[Callable[[Warp], Rows], Callable[[Rows], Warp]]:
        """The linear map from a further change to that of the rows, and its transpose."""
        warp, units = self.warp(change), self._units()
        points, offsets = warped(self.frame, warp, self.x), self.x - self.frame.scaling.centre
        values, slopes = self.basis.g_at(points)
        gains = standardised((values, xp.ones_like(values)[:, None]), *self.scaling)[1]
        slopes, stretch = finite(slopes), 1 + warp[0]

        def bent(along: Array) -> Array:
            return finite(each(_bend, (self.basis,), points, along))

        def forward(more: Warp) -> Rows:
            more = more * units
            moves = more[0] * offsets + more[1]
            gradients = gains * (more[0] * slopes + stretch * bent(moves)) * units[1]
            return Rows(gains[:, 0] * xp.vecdot(slopes, moves), xp.columns(gradients))

        def backward(rows: Rows) -> Warp:
            pulls = gains * xp.columns(rows.gradients) * units[1]
            moves = gains * rows.values[:, None] * slopes + bent(stretch * pulls)
            parts = moves * offsets + pulls * slopes, moves
            return units * xp.stack([xp.sum(part, axis=0) for part in parts])

        return forward, backward

    def _units(self) -> Warp:
        width = inverse(self.frame.scaling.gain)
        return xp.stack([xp.ones_like(width), width])


def _bend(basis: Basis, x: State, along: State) -> State:
    """The Hessian of g, times a vector."""
    return jax.vjp(lambda x: basis.g(x)[1], x)[1](along)[0]


@by_form
def is_curved(basis: Basis) -> bool:
    """Whether JAX finds curvature in g. It sees none if g is piecewise linear, or calls back."""
    basis, x0 = dataclasses.replace(basis, chart=Chart()), basis.problem.x0
    try:
        return reads(lambda along: _bend(basis, x0, along), x0)[0]
    except UNTRANSFORMABLE:
        return False
