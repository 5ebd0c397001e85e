"""Helpers for an equation that is not yet in the solver's form, and for checking one that is."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ..arguments.keys import twins
from ..dynamics.jumps import Source
from ..dynamics.walls import landed_within
from ..inputs import real_array
from ..runtime.execution import full_precision
from .gradient_driver import sees_gradient
from .problem import Problem, driver, lowered
from .traits import jump_sources

_LANDINGS = 2**16


def initial_value_problem(
    f: Callable, initial: Callable, x0: Any, T: Any, mu: Any = None, sigma: Any = None
) -> Problem:
    """The problem for v_t = ½ tr(σσᵀ Hess v) + μ·∇v + f(t, x, v, σᵀ∇v), with v(0, x) = initial(x).

    Time is reversed: `sol.y0` is v(T, x0), and `sol.u(T − t, x)` is v(t, x).
    """
    T = real_array("T", T, real_array("x0", x0).dtype)

    def reverse(fn: Any) -> Any:
        return (lambda t, *rest: fn(T - t, *rest)) if callable(fn) else fn

    return Problem(reverse(f), initial, x0, T, reverse(mu), reverse(sigma))


@full_precision()
def residual(problem: Problem, u: Callable, t: Any, x: Any) -> Scalar:
    """u_t + ½ tr(σσᵀ Hess u) + μ·∇u + f for a candidate `u(t, x)`, at one point.

    It is zero for the solution. A wrong sign in f leaves 2f. Check u(T, x) = g(x) yourself,
    and any walls and dates. The jumps are a mean over 2¹⁶ landings, and so have some noise.
    For a system u returns a vector, and so does this.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"residual takes a Problem; got {type(problem).__name__}.")
    dtype = problem.x0.dtype
    t, x = real_array("t", t, dtype), jnp.atleast_1d(real_array("x", x, dtype))
    if t.shape != () or x.shape != problem.x0.shape:
        raise ValueError(
            f"residual takes one t and one x of shape {problem.x0.shape}; got {t.shape} and "
            f"{x.shape}. For several points, use jax.vmap."
        )
    value, (u_t, gradient) = u(t, x), jax.jacrev(u, (0, 1))(t, x)

    def curvature(j: Array) -> Scalar:
        column = problem.diffuse(t, x, jax.nn.one_hot(j, problem.q, dtype=dtype))
        return jax.jvp(lambda x: jax.jacrev(u, 1)(t, x), (x,), (column,))[1] @ column

    diffusion = jnp.sum(
        jax.lax.map(curvature, jnp.arange(problem.q), batch_size=min(problem.q, 64)), axis=0
    )
    z = jnp.apply_along_axis(lambda row: problem.z(t, x, row), -1, gradient)
    z = jnp.concatenate([z, gradient]) if sees_gradient(problem.f) else z
    source = driver(problem, t, x, value, z)
    if jump_sources(problem):
        source += sum(_of_jumps(kind, problem, u, t, x) for kind in jump_sources(lowered(problem)))
    return u_t + diffusion / 2 + gradient @ problem.drift(t, x) + source


def _of_jumps(source: Source, problem: Problem, u: Callable, t: Scalar, x: Array) -> Scalar:
    def term(words: Array) -> Scalar:
        landing, rate = source.draw(words, t, x)
        landing, outcome = landed_within(problem.boundary, t, x, landing)
        return rate * source.valued(t, x, outcome.worth(u(t, landing)) - u(t, x))

    seeds = jax.random.bits(jax.random.key(0), (_LANDINGS // 2, 2), jnp.uint32)
    return jnp.mean(
        jax.lax.map(lambda seed: jax.vmap(term)(twins(seed)), seeds, batch_size=256), (0, 1)
    )
