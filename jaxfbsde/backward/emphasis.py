"""What the fit of a slice attends to, given what is known of u."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Scalar

from ..equation.problem import dynamics_of
from ..equation.traits import has_controlled_noise, has_layer, jump_sources
from ..model.features import Basis
from ..model.landmarks import clearance
from ..plan.pilot import Pilot
from ..regression.loss import Emphasis
from ..scaling import finite, inverse, standardise

_ENOUGH = 10.0  # a loss below (this / particles)² of the targets' mean square is not worth a step
# An error in z adds noise to the fresh paths, and a bias in proportion to |∂f/∂z|·√T. So a weak
# drift excuses more loss, and a strong one less. In many dimensions the steps' own noise hides this
# much.
_SLACK, _HARMLESS = (0.25, 10), 1e-3
_EXACTING = 0.03  # of that loss, if the slices' errors add up: in an upper bound, or in log u
_BETWEEN_MODES = 0.003  # the span of u is then vast beside the differences that weigh them
_IF_NEW = 0.1
_ITERATIONS, _MORE_ITERATIONS = 5, 10
_OUTLIER, _RARE_OUTLIER = 8.0, 100.0  # the noise at a kink is skewed, so its tail must stay
_VALUE_WEIGHTS = 0.05, 1.0
_BEFORE_JUMP, _AT_JUMP = 2.0, 10.0  # the values must then lead, since the gradients are noisy
_LIVELY_TIME, _LIVELINESS = 0.05, (0.01, 3.0)  # of T; and the range of the weights beside walls
_BESIDE_ROOTS = 0.2, 2.0  # the same


def emphasis_for(
    basis: Basis, pilot: Pilot, particles: int, drift_squared: Scalar, is_new: Array, jumps: Array
) -> Emphasis:
    """For a slice whose particles have this mean of |∂f/∂z|²."""
    problem, is_split = basis.problem, pilot.steering.hides_modes()
    may_stop = problem.obstacle is not None
    most = (
        1 if may_stop or has_controlled_noise(problem) else min(max(problem.d / 10, 1), _SLACK[1])
    )
    slack, enough = 1 / jnp.maximum(problem.T * drift_squared, 1 / most), (_ENOUGH / particles) ** 2
    tolerance = jnp.clip(slack * enough, _SLACK[0] * enough, max(_HARMLESS, enough))
    care = jnp.where(basis.transform.bends_values() | may_stop, _EXACTING, 1.0)
    tolerance *= jnp.where(is_split, _BETWEEN_MODES, care) * jnp.where(is_new, _IF_NEW, 1.0)

    # Beside a root or a wall, between modes, or between the landings of jumps, gradients say
    # little.
    needs_values = is_split | dynamics_of(problem).has_roots()
    needs_values |= problem.boundary is not None or bool(jump_sources(problem))
    weights = jnp.where(needs_values, _VALUE_WEIGHTS[1], jnp.array(_VALUE_WEIGHTS, slack.dtype))
    outlier = jnp.where(pilot.is_hinged | is_split | may_stop, _RARE_OUTLIER, _OUTLIER)
    return Emphasis(
        tolerance,
        is_new,
        iterations=jnp.where(is_new & (slack < 1), _MORE_ITERATIONS, _ITERATIONS),
        value_weights=jnp.where(jumps, jnp.where(is_new, _AT_JUMP, _BEFORE_JUMP), weights),
        outlier=jnp.where(jumps | has_layer(problem), jnp.inf, outlier),
        is_hinged=pilot.is_hinged,
        jumps=jumps,
    )


def particle_weights(basis: Basis, t: Scalar, x: Float[Array, "M d"]) -> Float[Array, " M"]:
    """What each particle's errors count for."""
    problem, weights = basis.problem, jnp.ones_like(x[:, 0])
    if (has_roots := dynamics_of(problem).has_roots()) is not False:
        # Paths crowd where the noise dies out, and the equation does not damp an error in ∇u there.
        coordinates, slopes = basis.transform.coordinates(x)
        gradients = jnp.broadcast_to(standardise(coordinates).gain * slopes, x.shape)
        variances = jnp.sum(finite(jax.vmap(problem.z, (None, 0, 0))(t, x, gradients)) ** 2, axis=1)
        weights = jnp.where(
            has_roots, jnp.clip(variances * inverse(jnp.mean(variances)), *_BESIDE_ROOTS), 1.0
        )
    if problem.boundary is not None and has_layer(problem):
        # Few paths live beside an absorbing wall, where the particles go on and u is steepest.
        clear = functools.partial(
            clearance, problem.boundary, basis.wall_noise, _LIVELY_TIME * problem.T
        )
        found = jax.vmap(clear)(x)
        weights *= jnp.clip(found * inverse(jnp.mean(found)), *_LIVELINESS)
    return weights
