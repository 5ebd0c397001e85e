"""What the fit of a slice attends to, given what is known of u."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from ..equation.traits import has_layer
from ..model.features import Basis
from ..plan.pilot import Pilot
from ..regression.loss import Emphasis

_ENOUGH = 10.0  # a loss below (this / particles)² of the targets' mean square is not worth a step
_EXACTING = 0.03  # of that loss, if small errors decide: in log u, a stopping rule, a mode's weight
_OUTLIER, _RARE_OUTLIER = 8.0, 100.0  # the noise at a kink is skewed, so its tail must stay
_VALUE_WEIGHTS = 0.05, 1.0
_BEFORE_JUMP, _AT_JUMP = 2.0, 10.0  # the values must then lead, since the gradients are noisy


def emphasis_for(
    basis: Basis, pilot: Pilot, particles: int, is_new: Bool[Array, ""], jumps: Bool[Array, ""]
) -> Emphasis:
    """For a slice whose shape may be new, and ahead of which u may jump."""
    problem, has_modes = basis.problem, pilot.steering.hides_modes()
    is_kinked = has_modes | (problem.obstacle is not None)
    care = jnp.where(is_kinked | basis.transform.bends_values(), _EXACTING, 1.0)
    # Only the values weigh one mode against another.
    weights = jnp.where(has_modes, _VALUE_WEIGHTS[1], jnp.array(_VALUE_WEIGHTS, problem.T.dtype))
    outlier = jnp.where(is_kinked, _RARE_OUTLIER, _OUTLIER)
    return Emphasis(
        tolerance=care * (_ENOUGH / particles) ** 2,
        value_weights=jnp.where(jumps, jnp.where(is_new, _AT_JUMP, _BEFORE_JUMP), weights),
        outlier=jnp.where(jumps | has_layer(problem), jnp.inf, outlier),
        is_new=is_new,
        jumps=jumps,
    )
