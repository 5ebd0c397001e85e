"""What each particle's errors count for in a fit."""

from jaxtyping import Array, Float, Scalar

from ...equation.problem import Problem
from ...equation.traits import has_layer
from ...runtime.arrays import xp
from ...runtime.kernels import each
from ..model.features import Basis
from ..model.landmarks import clearance
from ..model.slice import z_at
from ..plan.needs import Needs
from ..scaling import finite, inverse, standardise

_LIVELY_TIME, _LIVELINESS = 0.05, (0.01, 3.0)  # of T; and its range
_LOUDNESS = 0.2, 2.0  # its range


def particle_weights(
    basis: Basis, needs: Needs, t: Scalar, x: Float[Array, "M d"]
) -> Float[Array, " M"] | None:
    """None if all count alike."""
    loudness = _loudness(basis.problem, needs, t, x)
    if not has_layer(basis.problem):
        return loudness
    return _liveliness(basis, x) * (1.0 if loudness is None else loudness)


def _loudness(problem: Problem, needs: Needs, t: Scalar, x: Array) -> Float[Array, " M"] | None:
    """Each particle's noise variance beside the others', if they may crowd where it dies out.

    A step of the equation shrinks an error in z, and may not shrink one in the gradient.
    """
    if needs.has_roots is None:
        return None
    coordinates, slopes = needs.chart.charted(x)
    gradients = xp.broadcast_to(standardise(coordinates).gain * slopes, x.shape)
    variances = xp.sum(finite(z_at(problem, t, x, gradients)) ** 2, axis=1)
    loudness = xp.clip(variances * inverse(xp.mean(variances)), *_LOUDNESS)
    return xp.where(needs.has_roots, loudness, 1.0)


def _liveliness(basis: Basis, x: Float[Array, "M d"]) -> Float[Array, " M"]:
    """Few paths live beside an absorbing wall, where the particles go on and u is steepest."""
    problem = basis.problem
    found = each(clearance, (problem.boundary, basis.wall_noise, _LIVELY_TIME * problem.T), x)
    return xp.clip(found * inverse(xp.mean(found)), *_LIVELINESS)
