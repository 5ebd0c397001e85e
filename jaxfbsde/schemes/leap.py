"""A plain expectation, in one leap to T.

If f = a·y + c with constants a and c, and a step of any length is exact, then

    u(0, x0) = e^{aT}·E g(X_T) + c·(e^{aT} − 1)/a.

Steps in time would only add noise. The model is asked for nothing but the directions of the noise
in which u varies most, and along those the paths are scrambled Sobol points.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from ..correction.estimate import Moments, Tally, moments, no_tally, pooled
from ..correction.mixture import mixture_for, reweighted, with_shifted
from ..correction.strata import SOBOL_COORDINATES, grouped_moments, scrambled_normals
from ..dense import spectrum
from ..dynamics.diffusion import Noise
from ..equation.linearised import linearise
from ..equation.problem import Problem, terminal
from ..equation.traits import driver_reads, has_exact_paths, incidents, is_linear
from ..markets.forward import exprel
from ..model.slice import Model, evaluate
from ..noise import Seed, Stream, normals
from ..pipeline import Plan
from ..plan.design_points import DesignPoints
from ..scaling import finite, inverse, size
from ..status import Status, first_failure, unless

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
        widths = jnp.maximum(self.spread, other.spread), jnp.maximum(self.span, other.span)
        status = first_failure(self.status, other.status)
        return Landed(pooled(self.values, other.values), *widths, status)

    def tally(self, problem: Problem, plan: Plan) -> Tally:
        """As fresh paths with no bias would report it."""
        values, jumps = self.values, plan.pilot.jumps
        # All groups may fall on one side of a jump in the stratum that holds it.
        unseen = jnp.where(jumps | (self.span == 0), plan.pilot.unseen, 0.0)
        hidden = jnp.maximum(unseen, jnp.where(jumps, self.span, 0.0)) * 1.5 / values.n
        floor = (hidden + _QUANTILE_ERROR * self.spread) * jnp.sqrt(values.n)
        values = Moments(
            *map(jnp.ravel, values._replace(deviation=jnp.hypot(values.deviation, floor)))
        )
        return no_tally(problem, len(plan.grid.times))._replace(
            correction=values, stopped=values, status=self.status
        )


def may_leap(problem: Problem) -> bool:
    """Whether the form of the problem allows it."""
    is_plain = problem.obstacle is None and problem.auxiliary is None and has_exact_paths(problem)
    is_plain = is_plain and not incidents(problem) and problem.equations is None
    return is_plain and is_linear(problem) and not any(driver_reads(problem)[a] for a in "txz")


def main_axes(model: Model, seed: Seed) -> Float[Array, "q k"]:
    """Orthonormal directions: the principal axes of z, halfway to T."""
    problem = model.basis.problem
    halfway = model.slice(jnp.argmin(jnp.abs(model.times - model.times[-1] / 2)))
    t, paths = halfway.frame.t[0], jnp.arange(_SCOUTS, dtype=jnp.int32)

    def slope(xi: Noise) -> Noise:
        x = problem.advance(0 * t, problem.x0, t, jnp.sqrt(t) * xi)
        return finite(problem.z(t, x, evaluate(model.basis, halfway, x).gradient[0]))

    z = jax.vmap(slope)(normals(seed, Stream.FRESH, paths, 0, problem.q, t.dtype))
    z *= inverse(size(z))
    weights = spectrum(z @ z.T)[1][:, ::-1]
    return jnp.linalg.qr(z.T @ weights[:, : min(problem.q, SOBOL_COORDINATES)])[0]


def land(
    problem: Problem, points: DesignPoints | None, axes: Float[Array, "q k"], seed: Seed, paths: int
) -> Landed:
    """So many plain paths, and the shifted ones that go with them."""
    T = problem.T
    zero = jnp.zeros_like(problem.T)
    numbers = jnp.arange(with_shifted(paths), dtype=jnp.int32)
    mixture = mixture_for(points, jnp.arange(2, dtype=T.dtype), problem.driving)
    is_plain = numbers < paths
    noise = normals(seed, Stream.FRESH, numbers, 0, problem.q, T.dtype)
    noise += (scrambled_normals(seed, numbers, T.dtype)[:, : axes.shape[1]] - noise @ axes) @ axes.T
    noise += mixture.shifts(seed, numbers, paths)[0]
    x = jax.vmap(problem.advance, (None, None, None, 0))(zero, problem.x0, T, jnp.sqrt(T) * noise)
    f = linearise(problem, zero, problem.x0, zero[None], jnp.zeros((1, problem.q), T.dtype))
    growth, paid = T * f.f_y[0, 0], jax.vmap(functools.partial(terminal, problem))(x)
    values = jnp.exp(growth) * paid + T * exprel(growth) * f.f[0]
    status = first_failure(
        unless(jnp.isfinite(x[:paths]), Status.NONFINITE_PATHS),
        unless(jnp.isfinite(values[:paths]), Status.NONFINITE_G),
    )
    weights = jnp.where(
        is_plain | jnp.isfinite(values), mixture.weights(noise[None], is_plain, paths), 0.0
    )
    grouped = grouped_moments(reweighted(values, weights), numbers >= 0)
    return Landed(grouped, moments(values[:paths]).deviation, jnp.ptp(values[:paths]), status)
