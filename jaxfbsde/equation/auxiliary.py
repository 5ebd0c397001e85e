"""A problem whose driver sees the whole gradient, in the form that the default scheme takes.

Each coordinate gets a Brownian motion of its own, which is never drawn. So z grows by a multiple of
∇u, and the drift ∂f/∂z, which the scheme adds to the noise, can move a coordinate that σ does not.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from ..dynamics.diffusion import State
from ..runtime.execution import numerics
from ..runtime.sharding import unsharded
from .gradient_driver import sees_gradient, with_auxiliary
from .problem import Problem, altered, driver, lowered, terminal

_SHARE = 0.15  # of a coordinate's size or travel, over which its particles are spread
_SAMPLES = 8


def steered(problem: Problem) -> Problem:
    """The problem, lowered. It has auxiliary noises if f asks for ∇u."""
    if not sees_gradient(problem.f):
        return lowered(problem)
    return with_auxiliary_noises(problem, functools.partial(with_auxiliary, problem.f))


def with_auxiliary_noises(problem: Problem, driver_for: Callable) -> Problem:
    """`driver_for(auxiliary)` is the f whose z ends with auxiliary·∇u."""

    def reaching(auxiliary: Array | np.ndarray) -> Problem:
        return lowered(
            altered(problem, f=driver_for(auxiliary), auxiliary=auxiliary, q=problem.q + problem.d)
        )

    return reaching(_auxiliary_scale(reaching(np.ones(problem.d, problem.x0.dtype))))


def start_spread(problem: Problem) -> State | None:
    """The half-widths of the box from which particles must start, to learn every slope of u."""
    return None if problem.auxiliary is None else _lacking_spread(problem)


def _lacking_spread(problem: Problem) -> State:
    assert problem.auxiliary is not None
    lacking = jnp.maximum(problem.auxiliary**2 - _noise_levels(problem) ** 2, 0)
    return jnp.sqrt(problem.T * lacking)


def _noise_levels(problem: Problem) -> Float[Array, " d"]:
    """About how far σ moves each coordinate from x0 in unit time."""
    signs = np.random.RandomState(0).choice([-1, 1], (_SAMPLES, problem.q)) * problem.driving
    moves = jax.vmap(problem.diffuse, (None, None, 0))
    return jnp.sqrt(
        jnp.mean(moves(problem.T / 2, problem.x0, signs.astype(problem.T.dtype)) ** 2, 0)
    )


@unsharded
@eqx.filter_jit
@numerics()
def _auxiliary_scale(problem: Problem) -> Float[Array, " d"]:
    """The noise that a coordinate has, or one that would span a part of the way that it goes."""
    problem = lax.stop_gradient(problem)
    x0, T = problem.x0, problem.T
    y, gradient = jax.value_and_grad(lambda x: terminal(problem, x))(x0)
    theta = jax.grad(lambda z: driver(problem, T, x0, y, z))(problem.z(T, x0, gradient))
    sizes = jnp.abs(jnp.stack([x0, T * theta[-problem.d :]]))
    scale = jnp.min(sizes, axis=0, where=sizes > 0, initial=jnp.inf)
    noise = _noise_levels(problem)
    scale = jnp.where(jnp.isfinite(scale), scale, jnp.where(noise > 0, 0.0, 1.0))
    return jnp.maximum(noise, _SHARE * scale / jnp.sqrt(T))
