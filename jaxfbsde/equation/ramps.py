"""A driver that jumps in y, with each jump spread over the distance that it moves y in one step.

Where f pushes y toward a jump from both sides, u slides along it, and no slope of f says so. A ramp
has that slope. It shifts u by O(Δt), which the three grids measure and extrapolate away.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Scalar

from ..runtime.forms import by_form
from ..scaling import finite, inverse
from ..tracing.analysis import JUMPS, reads, switches
from ..tracing.snapshot import Traced
from .problem import Problem

_MOST_JUMPS = 4
_PAST = 0.05  # of the distance to a jump: how far on either side of it f is taken


class Softened(eqx.Module):
    """f, with ramps for steps of this length."""

    f: Traced
    dt: Scalar

    def __call__(self, t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        def f(y: Scalar) -> Scalar:
            return self.f(t, x, y, z).astype(x.dtype)

        total = f(y)
        for switch in _switches_in_y(self.f):
            side, slope = jax.value_and_grad(switch, 2)(t, x, y, z)
            above = finite(side * lax.stop_gradient(jnp.sign(slope) * inverse(jnp.abs(slope))))
            margin = _PAST * jnp.abs(above) + 16 * jnp.finfo(x.dtype).eps * jnp.abs(y) + 1e-30
            here, high, low = lax.stop_gradient(
                (f(y), f(y - above + margin), f(y - above - margin))
            )
            jump = finite(high - low)
            reach = lax.stop_gradient(jnp.abs(jump) * self.dt)
            taken = jnp.clip(jnp.round(2 * finite((here - low) / jump)) / 2, 0, 1)  # ½ for sign(0)
            ramp = (1 + above * inverse(reach)) / 2 - taken
            total += jnp.where(jnp.abs(above) < reach, jump * ramp, 0.0)
        return total


def jumps_in_y(problem: Problem) -> bool:
    """Whether f compares y with something, and so may jump in it."""
    is_alone = problem.equations is None
    return isinstance(problem.f, Softened) or (is_alone and _compares_y(problem.f))


def softened(problem: Problem, dt: Scalar) -> Problem:
    """The problem as a step of this length takes it."""
    if problem.equations is not None or not _compares_y(problem.f):
        return problem
    return eqx.tree_at(lambda p: p.f, problem, replace_fn=lambda f: Softened(f, dt))


@by_form
def _compares_y(f: Callable) -> bool:
    return bool(_switches_in_y(f))


def _switches_in_y(f: Callable) -> list[Traced]:
    if not isinstance(f, Traced):
        return []
    return [side for side in switches(f, JUMPS) if reads(side, *f.shapes)[2]][:_MOST_JUMPS]
