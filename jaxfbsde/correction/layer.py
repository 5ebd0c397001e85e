"""The boundary layer along an absorbing wall, where u changes faster than a step can follow.

A drift that flees a costly wall makes it thinner still. Let γ = −∂²f/∂z² along the way to the wall.
For a flat wall and a quadratic f, w = exp(−γu) is then linear in the depth. On that exact solution
a step should leave a residual of mean zero. What it does leave is the step's error in time, and
much of its noise, and both are taken off the residual of the true problem.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Scalar

from ..dynamics.diffusion import Noise
from ..dynamics.hitting import overshoot, share_before_hit
from ..dynamics.outcome import amount
from ..dynamics.walls import Absorbing
from ..equation.problem import Problem, dynamics_of
from ..equation.system import drivers
from ..equation.traits import is_steered
from ..scaling import finite
from .lanes import Node, Sums

_FADING = 0.7  # of a step: with a wall this near in time, half of the curvature's variate is taken
_CLOSE = 0.1  # of a step: with a wall nearer than this, the slope of w is read from z, not from y
_STEEPEST = 0.95  # the most that w may fall from x to the wall, as a share
_DEEPEST = 1e3  # deviations of a step
_BEYOND = 1.01  # times the way to a wall, where its `value` is sure to hold


def in_layer(problem: Problem, t: Scalar, node: Node, dt: Scalar, dw: Noise, step: Sums) -> Sums:
    """What the step from the node adds to a path's sums, with the nearest wall allowed for."""
    if not isinstance(problem.boundary, Absorbing):
        return step
    t, x, y, z = lax.stop_gradient((t, node.x, node.y, node.z))
    way, time = problem.boundary.nearest(dynamics_of(problem), t, x)
    if is_steered(problem) and problem.equations is None:
        root, rise = jnp.sqrt(dt), z[0] @ way
        depth, xi = jnp.minimum(jnp.sqrt(time) / root, _DEEPEST), way @ dw / root
        foot = x - problem.diffuse(t, x, _BEYOND * depth * root * way)
        theta = jax.grad(lambda z: drivers(problem, t, x, y, z[None])[0])
        gamma = finite(way @ (theta(z[0]) - theta(z[0] + rise * way)) / rise)
        drift = jnp.maximum(-gamma * rise * root, 0)
        slope = _slope(depth, drift, gamma * (amount(problem.boundary.value, t, foot) - y[0]))
        both = jnp.stack([step_residual(depth, slope, drift, xi), slope**2 * (xi**2 - 1) / 2])
        residual, variate = lax.stop_gradient(finite(both / gamma))[:, None]
        step = Sums(step.plain - residual, step.curvature - variate, step.martingale, residual)
    # With a wall near in time, the curvature at x may be far more than the step will meet.
    fading = 1 + _FADING * dt / lax.stop_gradient(time)
    return step._replace(curvature=finite(step.curvature / fading))


def step_residual(depth: Scalar, slope: Scalar, drift: Scalar, xi: Scalar) -> Scalar:
    """What a step of length 1 leaves of u = −log(1 + slope·(x − depth)), under f = −z²/2.

    It starts at x = depth, with a wall at 0, and moves by the drift and the noise ξ.
    """
    end, move = depth + drift + xi, jnp.maximum(drift + xi, -depth)
    survival = -jnp.expm1(-2 * depth * jnp.maximum(end, 0))
    lived = survival + (1 - survival) * share_before_hit(depth, end)
    rise = -survival * jnp.log1p(slope * move) - (1 - survival) * jnp.log1p(-slope * depth)
    before, after = (-z * z / 2 - drift * z for z in (-slope, -slope / (1 + slope * move)))
    martingale = -slope * (xi - overshoot(depth, drift, xi))
    return rise + lived * before + survival * (after - before) / 2 - martingale


def _slope(depth: Scalar, drift: Scalar, cost: Scalar) -> Scalar:
    """That of w, where w = 1. The model's y tells it better than its z, except at the wall."""
    fall = -jnp.expm1(-jnp.maximum(cost, 0))
    return jnp.minimum((_CLOSE * drift + depth * fall) / (_CLOSE + depth**2), _STEEPEST / depth)
