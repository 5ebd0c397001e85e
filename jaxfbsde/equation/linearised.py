"""The driver, linearised around a point, and the quadrature in time that goes with it.

For one equation ∂f/∂z is a drift θ, which the paths follow. In a system they follow a mean of the
components' drifts, and the rest acts through a weight: (∂f/∂z − θ)·σᵀ∇u·Δt is about the mean of
(∂f/∂z − θ)·ΔW times the next value.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dense import eliminate
from ..dynamics.diffusion import Noise, State, finite_derivatives
from ..runtime.loops import select
from ..scaling import finite, inverse, size
from .problem import Problem
from .slopes import with_gradient
from .system import Gradients, Slopes, Values, drivers
from .traits import driver_reads, has_linear_driver, is_convective, is_steered

Matrix = Float[Array, "m m"]

_PLAUSIBLE = 4.0  # times the RMS drift of the particles
_MOST_GROWTH = 0.7  # of Δt·∂f/∂y
_HUGE = 1e9
_PULLBACKS = 4  # from which θ is estimated in a larger system


class Linearised(NamedTuple):
    """f and its partial derivatives at one point."""

    f: Values
    f_x: Gradients
    f_y: Matrix
    theta: Noise

    def implicit_share(self, dt: Scalar) -> Scalar:
        """The weight ω of f at a step's start.

        It makes the step exact for y′ = −y·∂f/∂y. For a short step it gives the trapezoid rule, and
        under a stiff decay the implicit Euler rule, which does not oscillate. A system takes that
        of its stiffest component for all, so that what f conserves stays conserved.
        """
        s = dt * jnp.min(jnp.diag(self.f_y))
        small = jnp.abs(s) < 0.1
        safe = jnp.where(small, 1.0, jnp.minimum(s, 15.0))
        return jnp.where(small, 0.5 - s / 12 + s**3 / 720, 1 / safe - 1 / jnp.expm1(safe))

    def resolvent(self, weight: Scalar) -> Matrix:
        """(I − weight·∂f/∂y)⁻¹, by which the implicit half of a step multiplies a change."""
        one = identity(self.f)
        return eliminate(one - weight * self.f_y, one)


def linearise(
    problem: Problem, t: Scalar, x: State, y: Values, z: Slopes, discount: Matrix | None = None
) -> Linearised:
    """Where a derivative does not exist, as that of |z| at 0, zero stands in for it.

    θ is the mean of vᵀ(∂f/∂z)v over the rows v of the discount Γ. Under that drift the noise
    leaves the size of Γ alone, so no rare path carries the answer.
    """
    f, pull = jax.vjp(functools.partial(drivers, problem, t, x), *finite_derivatives((y, z)))
    f_x = finite(with_gradient(lambda x: drivers(problem, t, x, y, z), x)[1])
    if len(y) == 1:
        f_y, theta = pull(jnp.ones_like(f))
        return Linearised(f, f_x, finite(f_y)[None], finite(theta[0]))
    rows = jnp.asarray(_groups(len(y)), z.dtype)
    if discount is not None:
        rows = finite(rows @ lax.stop_gradient(discount * inverse(size(discount))))
    theta = jnp.sum(rows[..., None] * finite(jax.vmap(pull)(rows)[1]), axis=(0, 1))
    f_y = finite(jax.vmap(pull)(identity(y))[0])
    return Linearised(f, f_x, f_y, theta * inverse(jnp.sum(rows**2)))


def _groups(m: int) -> np.ndarray:
    """Rows of signs, each of which marks a group of the components.

    One pullback gives the slopes of a whole group in their own z. Their slopes in each other's z
    leak in, but mostly cancel. That costs no accuracy, since the weight makes up for any θ.
    """
    count = min(m, _PULLBACKS)
    signs = np.random.RandomState(0).choice([-1, 1], m)
    return signs * (np.arange(m) % count == np.arange(count)[:, None])


def coupling(
    problem: Problem, t: Scalar, x: State, y: Values, z: Slopes, theta: Noise, dw: Noise
) -> Matrix | None:
    """(∂f/∂z − θ)·ΔW, the weight of a step that follows θ; or None if there is none."""
    if len(y) == 1 or not driver_reads(problem)["z"]:
        return None
    y, z = finite_derivatives((y, z))
    pull = jax.vjp(functools.partial(drivers, problem, t, x, y), z)[1]
    push = jax.linear_transpose(pull, y)  # which unlike `jax.linearize` passes a `custom_vjp`
    columns = jax.vmap(lambda row: push((row[:, None] * dw,))[0], out_axes=1)(identity(y))
    return finite(columns) - (theta @ dw) * identity(y)


def plausible(mean_square: Scalar, time: Scalar) -> Scalar:
    """The largest |θ|² that is taken at its word, beside the usual one and the noise."""
    return _PLAUSIBLE**2 * mean_square + inverse(time)


def tamed(theta: Float[Array, "... q"], limit: Scalar) -> Array:
    """A drift that fades where its square is above the limit."""
    return theta * jnp.minimum(limit * inverse(jnp.sum(theta**2, -1, keepdims=True)), 1)


def truncate(
    problem: Problem,
    t: Scalar,
    x: State,
    y: Values,
    z: Slopes,
    safe: tuple,
    limit: Scalar,
    dt: Scalar,
) -> tuple[Values, Scalar]:
    """A y at which to linearise f, and how far to go toward z from the `safe` one.

    Outside its cloud the model may grow where u does not. It may then leave the domain of f, or ask
    for a drift that would carry a path ever farther out. `safe` is a (y, z) that does neither.
    """
    if has_linear_driver(problem):
        return y, jnp.ones_like(t)
    problem, t, x, own, z, (near, usual) = lax.stop_gradient((problem, t, x, y, z, safe))
    at = functools.partial(linearise, problem, t, x)
    here = at(own, z)
    nearer = at(near, z) if driver_reads(problem)["y"] else here
    holds = jnp.all(jnp.isfinite(here.f))
    if is_convective(problem):
        holds &= problem.T * jnp.sum((here.theta - nearer.theta) ** 2) <= 1
    y, here = select(holds, (y, here), (safe[0], nearer))
    if not is_steered(problem):
        return y, jnp.ones_like(t)
    excess = jnp.sqrt(finite(jnp.sum(here.theta**2)) * inverse(limit))
    if is_convective(problem):
        growth = dt * jnp.max(jnp.abs(here.f_y - at(near, usual).f_y))
        excess = jnp.maximum(excess, growth / _MOST_GROWTH)
    share = jnp.where(dt > 0, 1 / jnp.maximum(excess, 1), 1.0)
    return y, lax.stop_gradient(jnp.where(jnp.all(jnp.isfinite(here.f)), share, 0.0))


def toward(start: Array, end: Array, share: Scalar) -> Array:
    """The point that `truncate` allows."""
    return jnp.where(share < 1, start + share * finite(end - start), end)


def is_moderate(y: Array, z: Array) -> Bool[Array, ""]:
    """Whether y and z are small enough that f itself is to blame if it is not finite there."""
    return jnp.all(jnp.abs(y) < _HUGE) & jnp.all(jnp.abs(z) < _HUGE)


def identity(like: Values) -> Matrix:
    """That of a system with these values."""
    return jnp.eye(len(like), dtype=like.dtype)
