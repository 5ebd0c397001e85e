"""Importance sampling, for a u that spans many orders of magnitude.

Under the drift σᵀ∇u/u, Doob's h-transform, every path has the same weighted payoff.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Scalar

from ..dynamics.diffusion import Noise
from ..equation.problem import Problem, driving_part
from ..equation.system import Slopes, Values
from ..equation.traits import incidents
from ..scaling import finite, inverse
from .transform import Transform


class Importance(NamedTuple):
    """The γ of u, under which it is too small to be trusted, and the longest drift."""

    gain: Scalar
    limit: Scalar

    def drift(self, problem: Problem, y: Values, z: Slopes, last: Noise | float = 0.0) -> Noise:
        """z/y, or the last drift where y is too small."""
        scaled = jnp.clip(self.gain * y[0], -1e18, 1e18)
        shrink = lax.rsqrt(1 + scaled**2)
        drift = finite(self.gain * shrink * driving_part(problem, z[0]) * (scaled * shrink))
        drift += last * shrink**2
        excess = jnp.maximum(jnp.linalg.norm(drift) * inverse(self.limit), 1)
        return lax.stop_gradient(finite(drift / excess))


def importance_for(problem: Problem, transform: Transform, largest: Scalar) -> Importance | None:
    """The limit is the steady drift whose likelihood ratio spans the `largest` value of u.

    Near T a path that lags is pulled ever harder, and the few that resist would get a huge weight.
    """
    if (gain := transform.value_gain) is None or incidents(problem):
        return None
    return Importance(gain, jnp.sqrt(2 * jnp.log1p(finite(gain * largest)) / problem.T))


def likelihood(drift: Noise, dt: Scalar, dw: Noise) -> Scalar:
    """The weight of a step whose noise was dw + drift·dt."""
    return jnp.exp(-jnp.sum(drift * (dw + drift * dt / 2)))
