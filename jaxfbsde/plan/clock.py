"""Where the steps of the grid should be short: in proportion to the local time scale.

That does not depend on N, so halving the steps halves each of them, as extrapolation assumes.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..dynamics.diffusion import Noise
from ..equation.problem import Problem
from ..equation.system import Values, drivers
from ..equation.traits import driver_reads
from ..noise import SEED, Stream, noises
from ..scaling import finite, inverse, size

# Fractions of T at which the pilot samples f: even in the middle, geometric toward both ends.
SAMPLES = np.concatenate(
    [
        [0],
        np.geomspace(1e-7, 0.04, 48),
        np.linspace(0.05, 0.95, 91),
        1 - np.geomspace(0.04, 1e-4, 16),
        [1],
    ]
)
_SLOW = 0.25  # a time scale longer than this fraction of T needs no extra steps
_GRADING = 0.75  # how fast the time scale may grow with the distance from a fast event
JUMP_SCALE = 0.01  # of T: the time scale assumed just before a jump in g
CORNER_SCALE = 0.03  # the same, if g only fails to meet a wall's value
_SHORTEST = 1e-3  # of T: float32 cannot place shorter steps just before T


_PAIRS = 8  # of paths on which f is sampled


def clock_of(
    problem: Problem, values: Float[Array, "paths m"], first: Scalar, last: Scalar
) -> Array:
    """The share of the steps to spend before each sample time.

    `values` holds g on some paths. `first` and `last` are T over the time scales at both ends.
    """
    T = problem.T
    samples = jnp.asarray(SAMPLES, T.dtype)
    widths, middles = jnp.diff(samples), (samples[1:] + samples[:-1]) / 2
    rates = jnp.zeros_like(widths)
    if driver_reads(problem)["t"] or driver_reads(problem)["x"]:
        source = T * _source_profile(problem, jnp.mean(values, axis=0), T * samples)
        changes = finite(jnp.abs(jnp.diff(source, axis=0)))
        changes -= 16 * jnp.finfo(T.dtype).eps * finite(jnp.abs(source[1:]))
        # Only a change that matters beside u counts.
        scale = size(values, 0) + widths @ finite(jnp.abs(source[1:] + source[:-1])) / 2
        rates = jnp.sqrt(jnp.max(changes * inverse(scale), axis=1, initial=0) / widths)
    ends = jnp.concatenate([finite(first)[None], jnp.zeros_like(widths[2:]), finite(last)[None]])
    rates = jnp.maximum(rates, ends)
    rates = jnp.where(middles > 0.01, jnp.minimum(rates, 1 / _SHORTEST), rates)
    scales = 1 / jnp.maximum(rates, 1 / _SLOW)
    scales = jnp.min(scales[None] + _GRADING * jnp.abs(middles[None] - middles[:, None]), axis=1)
    clock = jnp.tri(len(samples), len(widths), -1, T.dtype) @ (widths / scales)
    return clock / clock[-1]


def _source_profile(problem: Problem, level: Values, times: Array) -> Float[Array, "times m"]:
    """The mean of f(t, X_t, level, 0), where X_t is one leap from x0, so that it is smooth in t."""
    noise = noises(SEED, Stream.FEATURES, jnp.arange(_PAIRS), 0, problem.driving, times.dtype)

    def source(t: Scalar, noise: Noise) -> Values:
        x = problem.advance(jnp.zeros_like(t), problem.x0, t, jnp.sqrt(t) * noise)
        return drivers(problem, t, x, level, jnp.zeros((len(level), problem.q), t.dtype))

    found = jax.vmap(jax.vmap(source, (None, 0)), (0, None))(
        times, jnp.concatenate([noise, -noise])
    )
    return jnp.mean(found, axis=1)
