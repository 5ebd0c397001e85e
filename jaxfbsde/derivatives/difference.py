"""Central differences of a Monte Carlo estimate, with a step that is found and then checked.

Both sides use the same noise. A kink or a jump then costs variance, as 1/step, where automatic
differentiation would miss it altogether. So the step should be as long as its bias allows.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Scalar

from ..dynamics.diffusion import State
from ..equation.problem import Problem, obstacle
from ..equation.system import components, drivers, payoffs
from ..plan.pilot import path_ends
from ..scaling import inverse

# The first step changes the payoffs by this many times M^(−1/5) of their spread. That rate balances
# bias and noise at a kink, and half the step is then 0.19 of the spread at M = 16384.
_FIRST_CHANGE = 2.6
_STRAIGHT = 1e-3  # payoffs that bend less than this over a step gain nothing from a shorter one
_LEVEL_SHARE = 0.01  # of a payoff's size counts as spread, for problems with little or no noise
_SHRINKINGS = 24  # each by up to 4, which spans any sensible choice of units
_HALVINGS = 8
_BIAS = 0.005  # a relative bias that is not worth another halving
_ROUNDING = 8  # rounding errors in an estimate


def first_step(
    along: Callable[[Scalar], Problem], longest: Scalar, M: int, substeps: Array | None
) -> Scalar:
    """A step s over which the payoffs of `along(s)` change by a part of their spread."""

    def paid(s: Scalar) -> Float[Array, "paths kinds"]:
        problem = along(s)
        t, flat = problem.T / 2, jnp.zeros((components(problem), problem.q), longest.dtype)

        def at(x: State) -> Array:
            y = payoffs(problem, x)
            early = [] if problem.obstacle is None else [obstacle(problem, t, x)[None]]
            return jnp.concatenate([y, problem.T * drivers(problem, t, x, y, flat), *early])

        return jax.vmap(at)(path_ends(problem, substeps))

    def shrink(search: tuple) -> tuple:
        step, _, count = search
        down, here, up = lax.map(paid, step * jnp.array([-1, 0, 1], step.dtype))
        used = jnp.isfinite(here)
        level = jnp.mean(here, axis=0, where=used, keepdims=True)
        spread = jnp.sum(jnp.abs(here - level) + _LEVEL_SHARE * jnp.abs(level), where=used)
        change = jnp.sum(jnp.abs(up - here) + jnp.abs(down - here), where=used) / 2
        bend = jnp.sum(jnp.abs(up - 2 * here + down), where=used)
        allowed = _FIRST_CHANGE * M**-0.2 * spread
        fine = (change <= 1.2 * allowed) | (bend <= _STRAIGHT * change)
        factor = jnp.where(allowed > change / 4, allowed * inverse(change), 0.25)
        return jnp.where(fine, step, factor * step), fine, count + 1

    def unfinished(search: tuple) -> Array:
        return ~search[1] & (search[2] < _SHRINKINGS)

    return lax.while_loop(unfinished, shrink, (longest, jnp.array(False), 0))[0]


class _Ladder(NamedTuple):
    slopes: Float[Array, "groups *n"]  # each entry's, from the step at which it settled
    steps: Float[Array, "*n"]  # that step, or zero until then
    largest: Float[Array, "*n"]
    halvings: Array


def central_difference(
    estimate: Callable[[Scalar], Float[Array, "groups *n"]], step: Scalar
) -> tuple[Float[Array, "groups *n"], Float[Array, "*n"]]:
    """The slope at 0 of an estimate that comes in groups of paths, and each entry's step.

    The step is halved until that changes an entry by little beside its noise: a third of the change
    is the bias that is left. An entry that never settles is NaN.
    """

    def halve(ladder: _Ladder) -> _Ladder:
        h = step / 2 ** ladder.halvings.astype(step.dtype)
        up, down = lax.map(estimate, jnp.stack([h, -h]))
        slopes = (up - down) / (2 * h)
        mean, noise = mean_and_stderr(slopes)
        rounding = _ROUNDING * jnp.finfo(h.dtype).eps * jnp.mean(jnp.abs(up), axis=0) / h
        bias = jnp.abs(mean - jnp.mean(ladder.slopes, axis=0)) / 3
        # A slope that tends to zero has no relative accuracy, so its largest value serves at last.
        largest = jnp.fmax(ladder.largest, jnp.abs(mean))
        size = jnp.where(ladder.halvings == _HALVINGS, largest, jnp.abs(mean))
        settles = jnp.isfinite(mean) & (bias <= jnp.maximum(noise + rounding, _BIAS * size))
        settled = ladder.steps > 0
        slopes = jnp.where(settled[None], ladder.slopes, slopes)
        steps = jnp.where(settles & ~settled, h, ladder.steps)
        return _Ladder(slopes, steps, largest, ladder.halvings + 1)

    def unfinished(ladder: _Ladder) -> Array:
        return jnp.any(ladder.steps == 0) & (ladder.halvings <= _HALVINGS)

    unknown = jnp.full(jax.eval_shape(estimate, step).shape, jnp.nan, step.dtype)
    start = _Ladder(unknown, jnp.zeros_like(unknown[0]), unknown[0], jnp.int32(0))
    last = lax.while_loop(unfinished, halve, start)
    return jnp.where(last.steps[None] > 0, last.slopes, jnp.nan), last.steps


def mean_and_stderr(groups: Float[Array, "groups *n"]) -> tuple[Array, Array]:
    """The mean of the groups, and the standard error that it would have were they independent."""
    mean = jnp.mean(groups, axis=0)
    unit = jnp.mean(jnp.abs(groups), axis=0)
    spread = unit * jnp.std(groups * inverse(unit)[None], axis=0)
    return mean, spread / (len(groups) - 1) ** 0.5
