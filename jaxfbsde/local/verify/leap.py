"""A plain expectation, in one leap to T.

If f = a·y + c with constants a and c, and a step of any length is exact, then

    u(0, x0) = e^{aT}·E g(X_T) + c·(e^{aT} − 1)/a.

Steps in time would only add noise. The model is asked for nothing but the directions of the noise
in which u varies most, and along those the paths are scrambled Sobol points.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from ...core.noise import Seed, Stream, normals
from ...core.status import Status, first_failure, unless
from ...equation.dynamics import Noise, State
from ...equation.forward import exprel
from ...equation.problem import Problem, terminal
from ...equation.traits import driver_reads, has_exact_paths, incidents
from ...runtime.arrays import xp
from ...runtime.execution import Execution
from ...runtime.kernels import Batched
from ..fitted import Fitted
from ..linearised import is_linear, linearise
from ..model.slice import evaluate, z_at
from ..plan.design_points import DesignPoints
from ..scaling import finite, inverse, size
from ..sweep.dense import spectrum
from .estimate import Moments, Tally, moments, no_tally, pooled
from .mixture import mixture_for, reweighted, with_shifted
from .strata import SOBOL_COORDINATES, grouped_moments, scrambled_normals

_SCOUTS = 64  # paths, at whose midpoints the model is asked
_QUANTILE_ERROR = 4e-6  # twice that of the normal numbers, which no count of paths averages out


class Landed(NamedTuple):
    """What some paths found."""

    values: Moments
    spread: Scalar  # the standard deviation of one path
    span: Scalar  # from the least value to the greatest
    status: Int[Array, ""]

    def plus(self, other: "Landed") -> "Landed":
        """With those of another seed."""
        widths = xp.maximum(self.spread, other.spread), xp.maximum(self.span, other.span)
        status = first_failure(self.status, other.status)
        return Landed(pooled(self.values, other.values), *widths, status)

    def tally(self, fitted: Fitted) -> Tally:
        """As a fresh pass with no bias would report it."""
        values, times = self.values, fitted.grid.times
        # All groups may fall on one side of a jump in the stratum that holds it.
        unseen = xp.where(fitted.pilot.jumps | (self.span == 0), fitted.pilot.unseen, 0.0)
        hidden = xp.maximum(unseen, xp.where(fitted.pilot.jumps, self.span, 0.0)) * 1.5 / values.n
        floor = (hidden + _QUANTILE_ERROR * self.spread) * xp.sqrt(values.n)
        values = values._replace(deviation=xp.hypot(values.deviation, floor))
        nothing, empty = moments(xp.zeros(2, times.dtype)), no_tally(len(times) - 1, times.dtype)
        unbiased = Tally._make(nothing if isinstance(part, Moments) else part for part in empty)
        return unbiased._replace(correction=values, stopped=values, status=self.status)


def may_leap(problem: Problem) -> bool:
    """Whether the form of the problem allows it."""
    is_plain = problem.obstacle is None and problem.reach is None and has_exact_paths(problem)
    is_plain = is_plain and not incidents(problem) and problem.system is None
    return is_plain and is_linear(problem) and not any(driver_reads(problem)[a] for a in "txz")


def no_axes(problem: Problem) -> Float[Array, "q k"]:
    """With these, all the noise is plain."""
    return xp.zeros((problem.q, min(problem.q, SOBOL_COORDINATES)), problem.x0.dtype)


def main_axes(fitted: Fitted, seed: Seed) -> Float[Array, "q k"]:
    """Orthonormal directions: the principal axes of z, halfway to T."""
    model, problem = fitted.model, fitted.model.basis.problem
    halfway, blank = model.slice(xp.argmin(xp.abs(model.times - problem.T / 2))), no_axes(problem)
    t, scouts = halfway.frame.t, Execution().particles(_SCOUTS)
    x = _leap((problem, seed, blank, t), (scouts, xp.zeros((_SCOUTS, problem.q), t.dtype)))[0]
    z = finite(z_at(problem, t, x, evaluate(model.basis, halfway, x).gradient))
    z = z * inverse(size(z))
    variances, weights = spectrum(z @ z.T)
    return xp.linalg.qr(z.T @ weights[:, xp.argsort(-variances)[: blank.shape[1]]])[0]


def land(
    problem: Problem, points: DesignPoints | None, axes: Float[Array, "q k"], seed: Seed, paths: int
) -> Landed:
    """So many plain paths, and the shifted ones that go with them."""
    mixture = mixture_for(points, xp.arange(2, dtype=axes.dtype), problem.audible)
    numbers = Execution().particles(with_shifted(paths))
    rows, is_plain = (numbers, mixture.shifts(seed, numbers, paths)[:, 0]), numbers < paths
    _, values, are_finite, noise = _leap((problem, seed, axes, problem.T), rows)
    status = first_failure(
        unless(are_finite[:paths], Status.NONFINITE_PATHS),
        unless(xp.isfinite(values[:paths]), Status.NONFINITE_G),
    )
    weights = xp.where(
        is_plain | xp.isfinite(values), mixture.weights(noise[:, None], numbers, paths), 0.0
    )
    grouped = grouped_moments(reweighted(values, weights, (0,))[None], (numbers >= 0)[None])
    return Landed(grouped, moments(values[:paths]).deviation, xp.ptp(values[:paths]), status)


@Batched
def _leap(shared: tuple, rows: tuple) -> tuple[Array, ...]:
    """Each path's place at t, what it would pay if that were T, whether it is finite; its noise."""
    (problem, seed, axes, t), (paths, shifts) = shared, rows
    plain, zero = normals(seed, Stream.FRESH, paths, 0, problem.q, t.dtype), jnp.zeros_like(t)
    even = scrambled_normals(seed, paths, t.dtype)[:, : axes.shape[1]]
    f = linearise(problem, zero, problem.x0, zero, jnp.zeros(problem.q, t.dtype))

    def one(xi: Noise) -> tuple[State, Scalar, Array]:
        x = problem.advance(zero, problem.x0, t, jnp.sqrt(t) * xi)
        value = jnp.exp(t * f.f_y) * terminal(problem, x) + t * exprel(t * f.f_y) * f.f
        return x, value, jnp.all(jnp.isfinite(x))

    noise = plain + (even - plain @ axes) @ axes.T + shifts
    return *jax.vmap(one)(noise), noise
