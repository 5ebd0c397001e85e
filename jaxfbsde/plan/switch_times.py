"""The times at which a coefficient jumps. A node there makes a schedule of constants exact.

The answer does not rest on finding them: see `equation/schedules.py`.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ..equation.problem import Problem, without
from ..equation.schedules import timed_functions
from ..runtime.forms import by_form
from ..scaling import finite, inverse
from ..tracing.analysis import branches
from ..tracing.snapshot import Traced

_CELLS, _BISECTIONS, _MOST_SWITCHES = 4096, 14, 33
_SAME_TIME = 1e-5  # of T


class SwitchTimes(NamedTuple):
    """The first time after each of the largest jumps, and its share of the coefficient's range."""

    times: Float[Array, " switches"]
    sizes: Float[Array, " switches"]  # zero where there is none

    def largest(self, count: Array, taken: Array, T: Scalar) -> Float[Array, " switches"]:
        """At most so many that stand out from the rest, and are not among the `taken` times.

        Zeros stand for the others. A few nodes on a long cycle of switches would be of no use.
        """
        is_new = jnp.all(jnp.abs(self.times[:, None] - taken[None]) > _SAME_TIME * T, axis=1)
        sizes = jnp.where(is_new, self.sizes, 0.0)
        rest = -jnp.sort(-sizes)[jnp.minimum(count, len(sizes) - 1)]
        return jnp.where(sizes > 2 * rest, self.times, 0.0)


def switch_times(problem: Problem, x: Float[Array, "few d"]) -> SwitchTimes | None:
    """As seen from a few states; or None if no coefficient can jump in time."""
    return _scan(problem, x) if _may_switch(problem) else None


@by_form
def _may_switch(problem: Problem) -> bool:
    return bool(_switching(problem))


def _switching(problem: Problem) -> list[Traced]:
    """A control problem's own functions are asked, and not those that the solver made of them."""
    made = () if problem.control is None else ("f", "mu", "sigma")
    stated = without(problem, "events", "step", *made)
    return [
        fn
        for fn in timed_functions(stated)
        if branches(fn.__call__, *fn.shapes, on=(fn.clock or 0,))
    ]


def somewhere(fn: Traced, t: Scalar, x: Array) -> Any:
    """fn at (t, x), with ordinary numbers for its other arguments."""
    args: list[Any] = [np.full(shape.shape, 0.7, shape.dtype) for shape in fn.shapes]
    if fn.clock is None:
        return fn(x)
    args[fn.clock : fn.clock + 2] = t, x
    return fn(*args)


def _scan(problem: Problem, x: Float[Array, "few d"]) -> SwitchTimes:
    functions = _switching(problem)

    def summary(fn: Traced, t: Scalar) -> Scalar:
        parts = jax.tree.leaves(jax.vmap(lambda x: somewhere(fn, t, x))(x))
        values = finite(jnp.concatenate([jnp.ravel(part).astype(t.dtype) for part in parts]))
        return values @ (1 + jnp.arange(len(values), dtype=t.dtype) * math.e % 1)

    def profile(t: Scalar) -> Float[Array, " functions"]:
        return jnp.stack([summary(fn, t) for fn in functions])

    times = problem.T * jnp.linspace(0, 1, _CELLS + 1, dtype=x.dtype)
    values = lax.map(profile, times[1:], batch_size=64)
    gains = inverse(jnp.ptp(values, axis=0) + 1e-3 * jnp.max(jnp.abs(values), axis=0))
    values = jnp.concatenate([profile(times[0])[None], values])

    def distance(a: Array, b: Array) -> Array:
        return jnp.abs(a - b) @ gains

    def bisect(_: int, bracket: tuple) -> tuple:
        (start, before), (end, after) = bracket
        middle = (start + end) / 2, profile((start + end) / 2)
        is_early = distance(before, middle[1]) > distance(middle[1], after)
        return jax.tree.map(
            lambda a, b: jnp.where(is_early, a, b), (bracket[0], middle), (middle, bracket[1])
        )

    def narrowed(cell: Array) -> tuple[Scalar, Scalar]:
        ends = tuple((times[i], values[i]) for i in (cell, cell + 1))
        (_, before), (end, after) = lax.fori_loop(0, _BISECTIONS, bisect, ends)
        return end, distance(before, after)

    changes = jnp.pad(distance(values[1:], values[:-1]), 1)
    abrupt = changes[1:-1] - jnp.minimum(changes[:-2], changes[2:])
    cells = lax.top_k(abrupt, _MOST_SWITCHES)[1]
    found, sizes = jax.vmap(narrowed)(cells)
    is_jump = (sizes > changes[cells + 1] / 2) & (sizes > 1e-3)
    return SwitchTimes(found, jnp.where(is_jump, sizes, 0.0))
