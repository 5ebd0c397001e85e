"""What the fit of a slice attends to, given what is known of u."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Scalar

from ..equation.problem import dynamics_of
from ..equation.traits import has_layer
from ..model.features import Basis
from ..plan.pilot import Pilot
from ..regression.loss import Emphasis
from ..scaling import finite, inverse, standardise

# A loss under this share of the targets' mean square is not worth a step. Beyond so many particles
# it falls as their number squared.
_ENOUGH, _PARTICLES = 1e-4, 1024
_EXACTING = 0.03  # of that loss, if small errors decide: in log u, a stopping rule, a mode's weight
_OUTLIER, _RARE_OUTLIER = 8.0, 100.0  # the noise at a kink is skewed, so its tail must stay
_VALUE_WEIGHTS = 0.05, 1.0
_BEFORE_JUMP, _AT_JUMP = 2.0, 10.0  # the values must then lead, since the gradients are noisy
_BESIDE_ROOTS = 0.2, 2.0  # the range of the particles' weights


def emphasis_for(
    basis: Basis, pilot: Pilot, particles: int, is_new: Bool[Array, ""], jumps: Bool[Array, ""]
) -> Emphasis:
    """For a slice whose shape may be new, and ahead of which u may jump."""
    problem, has_modes = basis.problem, pilot.steering.hides_modes()
    chooses = has_modes | (problem.obstacle is not None)
    care = jnp.where(chooses | basis.transform.bends_values(), _EXACTING, 1.0)
    # Only the values weigh one mode against another.
    weights = jnp.where(has_modes, _VALUE_WEIGHTS[1], jnp.array(_VALUE_WEIGHTS, problem.T.dtype))
    outlier = jnp.where(chooses | pilot.is_hinged, _RARE_OUTLIER, _OUTLIER)
    return Emphasis(
        tolerance=care * _ENOUGH * min(_PARTICLES / particles, 1) ** 2,
        value_weights=jnp.where(jumps, jnp.where(is_new, _AT_JUMP, _BEFORE_JUMP), weights),
        outlier=jnp.where(jumps | has_layer(problem), jnp.inf, outlier),
        is_new=is_new,
        is_hinged=pilot.is_hinged,
        jumps=jumps,
    )


def particle_weights(basis: Basis, t: Scalar, x: Float[Array, "M d"]) -> Float[Array, " M"]:
    """Beside a root of σ, each particle counts by the variance of its noise.

    Paths crowd where the noise dies out, and the equation does not damp an error in ∇u there.
    """
    problem = basis.problem
    if (has_roots := dynamics_of(problem).has_roots()) is False:
        return jnp.ones_like(x[:, 0])
    coordinates, slopes = basis.transform.coordinates(x)
    gradients = jnp.broadcast_to(standardise(coordinates).gain * slopes, x.shape)
    variances = jnp.sum(finite(jax.vmap(problem.z, (None, 0, 0))(t, x, gradients)) ** 2, axis=1)
    shares = jnp.clip(variances * inverse(jnp.mean(variances)), *_BESIDE_ROOTS)
    return jnp.where(has_roots, shares, 1.0)
