"""The driver of a system, linearised around a point.

∂f/∂z is no longer one drift. The paths follow θ, a mean of the components' slopes in z.
The rest acts through a weight: it is the mean of (∂f/∂z − θ)·ΔW times the next value.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ...equation.dynamics import Noise, State
from ...equation.problem import Problem
from ...equation.system import drivers
from ...equation.traits import driver_reads
from ..linearised import implicit_share
from ..scaling import finite, inverse, size

Values = Float[Array, " m"]
Matrix = Float[Array, "m m"]
Slopes = Float[Array, "m q"]

_GROUPS = 4


class Coupling(NamedTuple):
    """f and its partial derivatives at one point."""

    f: Values
    f_y: Matrix
    theta: Noise

    def stiffest(self) -> Scalar:
        """The fastest rate at which a component decays."""
        return jnp.min(jnp.diag(self.f_y))

    def implicit_share(self, dt: Scalar) -> Scalar:
        """As for one equation. All components have the same, so that what f conserves stays so."""
        return implicit_share(dt * self.stiffest())


def couple(problem: Problem, t: Scalar, x: State, y: Values, z: Slopes) -> Coupling:
    """Where a derivative does not exist, zero stands in for it."""
    f = functools.partial(drivers, problem, t, x)
    return Coupling(f(y, z), finite(jax.jacrev(f)(y, z)), shared_drift(problem, t, x, y, z))


def shared_drift(
    problem: Problem, t: Scalar, x: State, y: Values, z: Slopes, discount: Matrix | None = None
) -> Noise:
    """θ: the mean of vᵀ(∂f/∂z)v over the rows v of the discount Γ, or of the identity.

    Under this drift the noise leaves the size of Γ alone, so no rare path carries the answer.
    """
    if not driver_reads(problem)["z"]:
        return jnp.zeros_like(z[0])
    rows = jnp.asarray(_groups(len(y)), z.dtype)
    if discount is not None:
        rows = finite(rows @ jax.lax.stop_gradient(discount * inverse(size(discount))))
    (slopes,) = jax.vmap(jax.vjp(functools.partial(drivers, problem, t, x, y), z)[1])(rows)
    return jnp.sum(rows[..., None] * finite(slopes), axis=(0, 1)) * inverse(jnp.sum(rows**2))


def _groups(m: int) -> np.ndarray:
    """Rows of signs, each of which marks a group of the components.

    One pullback gives the slopes of a whole group in their own z. Their slopes in each other's z
    leak in, but mostly cancel. That costs no accuracy, since the weight makes up for any θ.
    """
    count = min(m, _GROUPS)
    signs = np.random.RandomState(0).choice([-1, 1], m)
    return signs * (np.arange(m) % count == np.arange(count)[:, None])


def twist(
    problem: Problem, t: Scalar, x: State, y: Values, z: Slopes, drift: Noise, dw: Noise
) -> Matrix:
    """(∂f/∂z − drift)·ΔW: the weight of a step whose paths follow this drift."""
    if not driver_reads(problem)["z"]:
        return 0 * identity(y)
    _, push = linearised(functools.partial(drivers, problem, t, x, y), z)
    columns = jax.vmap(push, out_axes=1)(identity(y)[..., None] * dw[None, None])
    return finite(columns) - (drift @ dw) * identity(y)


def linearised(fn: Callable, *point: Array) -> tuple[Values, Callable]:
    """`jax.linearize`, which also passes a `custom_vjp`."""
    values, pull = jax.vjp(fn, *point)
    return values, lambda *changes: jax.linear_transpose(pull, values)(changes)[0]


def in_domain(
    problem: Problem, y_range: Float[Array, "m 2"], t: Scalar, x: State, y: Values, z: Array
) -> Values:
    """y, or the nearest values of the particles if the model has left f's domain."""
    inside = jnp.all(jnp.isfinite(drivers(problem, t, x, y, z)))
    return jnp.where(inside, y, jnp.clip(y, y_range[:, 0], y_range[:, 1]))


def identity(like: Values) -> Matrix:
    """That of a system with these values."""
    return jnp.eye(len(like), dtype=like.dtype)
