"""Finding the jumps and the hinges of g and the obstacle, from a cloud of points."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import Problem, functions_of, obstacle
from ..equation.slopes import with_gradient
from ..equation.system import Values
from ..scaling import finite, inverse, size
from ..tracing.analysis import may_jump

_BISECTIONS = 10  # shrink what a kink leaves unexplained a thousandfold; a jump stays as it is
_JUMP_SHARE = 0.01  # of the variation of g; smaller jumps count as none
_ABRUPT = 1e-3  # of the mean squared slope of g: the least that it has beside a hinge


def has_hinge(gradients: Float[Array, "paths d"]) -> Bool[Array, ""]:
    """Whether the slope drops to zero at once, as an option's does, and not by fading out."""
    squares = jnp.sum((gradients * inverse(size(gradients))) ** 2, axis=1)
    sloping = squares > 0
    is_abrupt = jnp.all(squares > _ABRUPT * jnp.mean(squares), where=sloping)
    return jnp.any(sloping) & ~jnp.all(sloping) & is_abrupt


def has_cliff(problem: Problem, x: Array) -> Bool[Array, ""]:
    """Whether an American obstacle jumps. A path that stops only at nodes then errs as √Δt."""
    is_american = problem.obstacle is not None and problem.exercise_times is None
    if not (is_american and may_jump(functions_of(problem)["obstacle"])):
        return jnp.array(False)

    def h(x: State) -> Values:
        return obstacle(problem, problem.T / 2, x)[None]

    values, gradients = jax.vmap(functools.partial(with_gradient, h))(x)
    return has_jumps(h, x, values, finite(gradients))


def has_jumps(fn: Callable, x: Array, values: Array, gradients: Array) -> Bool[Array, ""]:
    """Whether any entry of a function does, given its values and gradients at these points."""

    def of_entry(i: Array, values: Array, gradients: Array) -> Bool[Array, ""]:
        return _jumps(lambda x: fn(x)[i], x, values, gradients)

    if values.shape[1] == 1:
        return _jumps(lambda x: fn(x)[0], x, values[:, 0], gradients[:, 0])
    return jnp.any(jax.vmap(of_entry, (0, 1, 1))(jnp.arange(values.shape[1]), values, gradients))


def _jumps(fn: Callable, x: Array, values: Array, gradients: Array) -> Bool[Array, ""]:
    """Bisect between pairs of particles, toward whatever the gradient fails to explain."""
    half = len(x) // 2
    chord = x[half:] - x[:half]

    def search(x: State, chord: State, ends: Array, slopes: Array) -> Scalar:
        def unexplained(a: Array, b: Array) -> Scalar:
            return jnp.abs(b[1] - a[1] - (b[0] - a[0]) * (a[2] + b[2]) / 2)

        def bisect(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            a, b = bracket
            s = (a[0] + b[0]) / 2
            value, gradient = with_gradient(fn, x + s * chord)
            middle = jnp.stack([s, value, finite(gradient) @ chord])
            left = unexplained(a, middle) > unexplained(middle, b)
            return jnp.where(left, a, middle), jnp.where(left, middle, b)

        points = jnp.stack([jnp.arange(2, dtype=x.dtype), ends, slopes @ chord], axis=1)
        left = unexplained(*lax.fori_loop(0, _BISECTIONS, bisect, (points[0], points[1])))
        return jnp.maximum(left - 16 * jnp.finfo(x.dtype).eps * jnp.max(jnp.abs(ends)), 0)

    ends, slopes = (jnp.stack([a[:half], a[half:]], axis=1) for a in (values, gradients))
    left = jnp.sum(finite(jax.vmap(search)(x[:half], chord, ends, slopes)))
    # In many dimensions a chord cuts through the cloud's empty centre, where g may be far larger.
    middles = jax.vmap(fn)(x[:half] + chord / 2)
    variation = jnp.sum(finite(jnp.abs(ends - middles[:, None])))
    steps = jnp.all(gradients == 0) & jnp.any(ends[:, 0] != ends[:, 1])
    return (left * inverse(variation) > _JUMP_SHARE) | steps
