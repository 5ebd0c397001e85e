"""The edge of the domain, which absorbs a path or reflects it. Both are of first order in Δt."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..arguments.checks import checked_amount, checked_output, value_at_start
from ..arguments.signatures import specimens
from ..inputs import require
from ..runtime.loops import blank, in_any_lane
from ..status import Status
from ..tracing.analysis import reads
from .diffusion import Dynamics, Noise, State, finite_derivatives
from .hitting import overshoot, share_before_hit
from .outcome import Outcome, amount, ending, free

Walls = Float[Array, " m"]

_LEAST_NOISE = 1e-4  # of the distance to a wall: what a step without noise counts as its deviation
_SELDOM = 1e-12  # a chance of hitting, under which `value` is not asked
_MOST_RATIO = 4.0  # of the noise at a wall to that at x, beyond which x is nowhere near it
_NEWTON_STEPS = 3
_MOST_MIRRORS = 16  # in one step


class Stride(NamedTuple):
    """A step from x to `end`, as if there were no walls. `drift` is added to the noise."""

    t: Scalar
    x: State
    dt: Scalar
    dw: Noise
    drift: Noise
    end: State


class Boundary(eqx.Module):
    """The domain is where every entry of `inside(x)` is positive."""

    inside: Callable
    # Whether u may be steep in a thin layer along the walls, where a step's shock is skewed.
    has_layer: ClassVar[bool] = False

    @abc.abstractmethod
    def checked(self, x0: State, equations: int | None = None) -> "Boundary":
        """As a problem holds it."""

    @abc.abstractmethod
    def holds(self, x: State) -> Bool[Array, ""]:
        """Whether a path can be at x."""

    @abc.abstractmethod
    def landed(self, t: Scalar, start: State, end: State) -> tuple[State, Outcome]:
        """Where a path is that has leapt from `start` to `end`. One that ends stays inside."""

    @abc.abstractmethod
    def crossed(self, dynamics: Dynamics, stride: Stride) -> tuple[State, Outcome, Noise]:
        """The same after a step; and a change of its noise, of mean zero, that mimics the wall."""

    def depths(self, x: State) -> Walls:
        """`inside`, as a vector."""
        return jnp.ravel(self.inside(x)).astype(x.dtype)

    def normals(self, x: State) -> Float[Array, "m d"]:
        """The gradient of each wall, or zero where it has none."""
        return jnp.nan_to_num(jax.jacrev(self.depths)(finite_derivatives(x)), posinf=0, neginf=0)

    def loadings(
        self, dynamics: Dynamics, t: Scalar, x: State, normals: Float[Array, "m d"]
    ) -> Float[Array, "m q"]:
        """How each wall's entry moves with the Brownian motions, auxiliary ones too."""
        return jax.vmap(lambda normal: dynamics.z(t, finite_derivatives(x), normal))(normals)

    def nearest(self, dynamics: Dynamics, t: Scalar, x: State) -> tuple[Noise, Scalar]:
        """The way of the noise that leads to a wall soonest, or zero; and how long that takes."""
        loadings = self.loadings(dynamics, t, x, self.normals(x))
        driven = jnp.where(dynamics.driving[None], loadings, 0.0)
        noises = jnp.linalg.norm(driven, axis=1)
        times = jnp.where(noises > 0, (self.depths(x) / noises) ** 2, jnp.inf)
        wall = jnp.argmin(times)
        return jnp.where(noises[wall] > 0, driven[wall] / noises[wall], 0.0), jnp.min(times)

    def _checked_inside(self, x0: State, test: Callable, wanted: str) -> Callable:
        def is_depth(found: Any) -> bool:
            return found.ndim <= 1 and found.size > 0 and found.dtype.kind == "f"

        meaning = "a real number, or a vector with one for each wall, such as 1 - x @ x"
        inside = checked_output("inside", self.inside, x0, is_depth, meaning)
        slope = jax.grad(lambda x: jnp.sum(jnp.sin(inside(x))))
        if not reads(slope, *specimens(x0, 0, "x"))[0]:
            raise ValueError(
                "inside must fall to zero at a wall with a slope, as a distance does, since that "
                "gives the wall's direction. JAX finds none in it."
            )
        message = f"x0 is outside the domain: every entry of inside(x0) must be {wanted}"
        require(value_at_start("inside", inside, x0), test, message)
        return inside


class Absorbing(Boundary):
    """A path ends on the edge of the domain, where u = value(t, x).

    Args:
        inside: `inside(x)`, a scalar or a vector of walls. The domain is where all are positive.
        value: a number, or `value(t, x)`. It also pays a path that jumps or is moved outside.
    """

    value: Any = 0.0
    has_layer: ClassVar[bool] = True

    def checked(self, x0: State, equations: int | None = None) -> "Absorbing":
        inside = self._checked_inside(x0, lambda depths: depths > 0, "positive")
        return Absorbing(inside, checked_amount("value", self.value, x0, equations))

    def holds(self, x: State) -> Bool[Array, ""]:
        return jnp.all(self.depths(lax.stop_gradient(x)) > 0)

    def landed(self, t: Scalar, start: State, end: State) -> tuple[State, Outcome]:
        leaves = ~self.holds(end) & jnp.all(jnp.isfinite(end))
        outcome = ending(end, leaves).paying(self._paid(leaves, t, end))
        return jnp.where(leaves, start, end), outcome

    def crossed(self, dynamics: Dynamics, stride: Stride) -> tuple[State, Outcome, Noise]:
        """Each wall's entry is taken to be a Brownian bridge over the step (Gobet, 2001)."""
        t, x, dt, dw, drift, end = stride
        normals = self.normals(x)
        loadings = self.loadings(dynamics, t, x, normals)
        driven = jnp.where(dynamics.driving[None], loadings, 0.0)
        before, after = jnp.maximum(self.depths(x), 0), self.depths(finite_derivatives(end))
        after = jnp.where(jnp.isnan(after), -before, after)
        least = lax.stop_gradient(_LEAST_NOISE * (before + jnp.abs(after))) + 1e-15
        unit = jnp.sqrt(dt * jnp.sum(driven**2, axis=1) + least**2)
        a, b = before / unit, after / unit

        exponents = 2 * a * jnp.maximum(b, 0)
        shares = share_before_hit(a, b)
        first = jnp.arange(len(a)) == jnp.argmin(exponents + 1e-3 * shares)
        share = jnp.sum(shares, where=first)
        foot, normal = self._foot(dynamics, t, first, x + share * (end - x))

        # The bridge lives between x and the wall, so for the likeliest one it takes the mean noise.
        there = jnp.where(dynamics.driving, dynamics.z(t, finite_derivatives(foot), normal), 0.0)
        ratio = jnp.sqrt(dt * jnp.sum(finite_derivatives(there) ** 2) / unit**2 + 1e-12)
        ratio = jnp.where(first & (ratio < _MOST_RATIO), ratio, 1.0)
        exponents *= (2 / (1 + ratio)) ** 2
        stays = jnp.all(exponents > 0)
        survival = jnp.exp(jnp.sum(jnp.log(-jnp.expm1(-jnp.maximum(exponents, 1e-20)))))
        survival = jnp.where(stays, survival, 0.0)
        lived = dt * (survival + (1 - survival) * share)
        outcome = free(x)._replace(survival=survival, lived=lived, exit=(1 - survival) * foot)
        outcome = outcome.paying(
            (1 - survival) * self._paid(1 - survival > _SELDOM, t + share * dt, foot)
        )

        mean = dt * (normals @ dynamics.drift(t, finite_derivatives(x)) + loadings @ drift) / unit
        change = -dt * (overshoot(a, mean, driven @ dw / unit) / unit) @ driven
        return jnp.where(stays | ~jnp.all(jnp.isfinite(end)), end, x), outcome, change

    def _paid(self, is_due: Bool[Array, ""], t: Scalar, x: State) -> Scalar:
        return jnp.where(is_due, amount(self.value, *finite_derivatives((t, x))), 0.0)

    def _foot(
        self, dynamics: Dynamics, t: Scalar, wall: Bool[Array, " m"], x: State
    ) -> tuple[State, State]:
        """From x to the marked wall, the way that the noise would go; and its gradient there.

        It ends just outside, where `value` is sure to hold. It stays at x if Newton's method fails.
        """

        def depth(x: State) -> Scalar:
            return jnp.sum(self.depths(finite_derivatives(x)), where=wall)

        foot, start = x, depth(x)
        for _ in range(_NEWTON_STEPS):
            left, normal = depth(foot), jax.grad(depth)(lax.stop_gradient(foot))
            way = dynamics.diffuse(t, x, jnp.where(dynamics.driving, dynamics.z(t, x, normal), 0.0))
            way = lax.stop_gradient(jnp.where(normal @ way > 0, way, normal))
            way = jnp.nan_to_num(way / (normal @ way), posinf=0, neginf=0)
            foot = foot - left * way
        left, rounding = depth(foot), 4 * jnp.finfo(x.dtype).eps * (jnp.abs(normal) @ jnp.abs(foot))
        foot = foot - lax.stop_gradient((2 * jnp.maximum(left, 0) + rounding) * way)
        return jnp.where(jnp.abs(left) <= jnp.abs(start) + rounding, foot, x), normal


class Reflecting(Boundary):
    """A path is mirrored in the edge of the domain, where the outward normal slope of u is given.

    Args:
        inside: `inside(x)`, a scalar or a vector of walls. The domain is where all are positive,
            and x0 may lie on its edge.
        flux: that slope: a number, or `flux(t, x)`. The default is 0.
    """

    flux: Any = None

    def checked(self, x0: State, equations: int | None = None) -> "Reflecting":
        inside = self._checked_inside(x0, lambda depths: depths >= 0, "positive or zero")
        flux = None if self.flux is None else checked_amount("flux", self.flux, x0, equations)
        return Reflecting(inside, flux)

    def holds(self, x: State) -> Bool[Array, ""]:
        return jnp.all(self.depths(lax.stop_gradient(x)) >= 0)

    def landed(self, t: Scalar, start: State, end: State) -> tuple[State, Outcome]:
        def is_astray(x: State) -> Bool[Array, ""]:
            return ~self.holds(x) & jnp.all(jnp.isfinite(x))

        def mirror(x: State, gain: Scalar, _: Array) -> tuple:
            x, paid = self._mirrored(t, x, lax.stop_gradient(jnp.max(jnp.abs(end - start))))
            return x, gain + paid, is_astray(x)

        def again(now: tuple, _: None) -> tuple[tuple, None]:
            def mirror_if_astray() -> tuple:
                return jax.tree.map(functools.partial(jnp.where, now[2]), mirror(*now), now)

            return lax.cond(in_any_lane(now[2]), mirror_if_astray, lambda: now), None

        first = end, blank(self._mirrored, t, end, t)[1], is_astray(end)
        (x, gain, is_lost), _ = lax.scan(jax.checkpoint(again), first, length=_MOST_MIRRORS)
        outcome = free(x).unless(~is_lost, Status.STEP_TOO_LONG).paying(gain)
        return jnp.where(is_lost, start, x), outcome

    def crossed(self, dynamics: Dynamics, stride: Stride) -> tuple[State, Outcome, Noise]:
        x, outcome = self.landed(stride.t + stride.dt / 2, stride.x, stride.end)
        return x, outcome._replace(lived=stride.dt), jnp.zeros_like(stride.dw)

    def _mirrored(self, t: Scalar, x: State, stride: Scalar) -> tuple[State, Scalar]:
        """In all the walls that x is beyond at once, which is exact if they are at right angles.

        The flux is paid on the distance. The walls are taken as flat twice: at x, and then at the
        foot that this gives. The normal at x alone would leave an error of order √Δt.
        """
        inward, depths = self._tangents(x)
        rounding = lax.stop_gradient(jnp.abs(inward) @ jnp.abs(x) + 16 * stride)
        rounding *= 4 * jnp.finfo(x.dtype).eps
        is_beyond = (depths < rounding) & jnp.any(inward != 0, axis=1)
        over = jnp.where(is_beyond, rounding - depths, 0.0)
        push = _shared(over, inward) @ inward
        there, depths = self._tangents(x + push)
        again = rounding - depths + there @ push
        is_better = is_beyond & (again > 0) & jnp.any(there != 0, axis=1)
        inward = jnp.where(is_better[:, None], there, inward)
        over = _shared(jnp.where(is_better, again, over), inward)
        end = x + 2 * over @ inward
        if self.flux is None:
            return end, jnp.zeros_like(t)
        feet = finite_derivatives(end[None] - over[:, None] * inward)
        fluxes = jax.vmap(lambda foot: amount(self.flux, t, foot))(feet)
        return end, 2 * over @ jnp.where(is_beyond, fluxes.T, 0.0).T

    def _tangents(self, x: State) -> tuple[Float[Array, "m d"], Walls]:
        """Each wall as a plane: its unit normal, or zero if it has none, and the distance to it."""
        normals = self.normals(x)
        squares = jnp.sum(normals**2, axis=1)
        gains = jnp.where(squares > 0, lax.rsqrt(jnp.where(squares > 0, squares, 1.0)), 0.0)
        return gains[:, None] * normals, gains * self.depths(finite_derivatives(x))


def _shared(over: Walls, inward: Float[Array, "m d"]) -> Walls:
    """How far each wall pushes a point that is so far beyond it. Those that lean alike share."""
    shares = over / (lax.stop_gradient(jnp.max(over)) + np.finfo(over.dtype).tiny)
    return over * jnp.sum(shares**2) / (jnp.sum((shares @ inward) ** 2) + 1e-12)


def landed_within(
    boundary: Boundary | None, t: Scalar, start: State, end: State
) -> tuple[State, Outcome]:
    """`Boundary.landed`, also where there are no walls."""
    return (end, free(end)) if boundary is None else boundary.landed(t, start, end)


class AtLeast(eqx.Module):
    """The greater of a wall's value and an obstacle, which the holder may take just before it."""

    value: Any
    obstacle: Callable

    def __call__(self, t: Scalar, x: State) -> Scalar:
        return jnp.maximum(amount(self.value, t, x), amount(self.obstacle, t, x))


def under_american(boundary: Boundary, obstacle: Callable) -> Boundary:
    """The boundary as a path meets it that may stop at any time."""
    if not isinstance(boundary, Absorbing):
        return boundary
    return dataclasses.replace(boundary, value=AtLeast(boundary.value, obstacle))
