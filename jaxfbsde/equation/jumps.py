"""Jumps of any law that can be sampled, with a term that may be nonlinear in their size.

A step holds a few tries, each of length δ. A try draws a landing. With Û the model's rise to it and
Φ(U) = U + term(U), the error e = u − û obeys, up to its square,

    e(x) ← δ·rate·Φ(Û) + (1 − b)·e(x) + b·e(landing),    b = δ·rate·Φ′(Û).

So the path collects the first term, and jumps with the chance b. Its sum never sees the rise,
which takes the model's jump martingale out of the noise. A b outside [0, 1] becomes a weight.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar, UInt32

from ..core.noise import Seed, threefry
from ..core.status import Status
from ..inputs import require
from ..runtime.loops import repeat
from .checks import checked_amount, checked_output, checked_state, value_at_start
from .dynamics import State, finite_derivatives
from .functions import Keyed
from .toll import Toll, amount, free
from .walls import Boundary

Words = UInt32[Array, "2"]


class Source(eqx.Module):
    """One kind of jump."""

    @abc.abstractmethod
    def intensity(self, t: Scalar, x: State) -> Scalar:
        """The rate of all its jumps together."""

    @abc.abstractmethod
    def draw(self, words: Words, t: Scalar, x: State) -> tuple[State, Scalar]:
        """A landing, and the rate that it stands for."""

    def valued(self, t: Scalar, x: State, rise: Scalar) -> Scalar:
        """Φ(U)."""
        return rise


class Jumps(Source):
    """With U = u(t, landing) − u(t, x), the equation gains rate·E[U + term(t, x, U)].

    Args:
        rate: a number, or `rate(t, x)`.
        land: `land(key, t, x)`, a draw of the state after a jump.
        term: `term(t, x, U)`, a scalar.

    The jumps are not compensated: put their mean into the drift yourself.
    """

    rate: Any
    land: Callable
    term: Callable | None = None

    def checked(self, x0: State) -> "Jumps":
        """As a problem holds them."""
        rate, term = checked_amount("rate", self.rate, x0), self.term
        first = value_at_start("rate", rate, x0) if callable(rate) else rate
        require(first, lambda rate: ~(rate < 0), "The rate of Jumps must not be negative")
        if term is not None:
            term = checked_output("term", term, x0)
        return Jumps(rate, checked_state("land", Keyed.around(self.land), x0), term)

    def intensity(self, t: Scalar, x: State) -> Scalar:
        return amount(self.rate, *finite_derivatives((t, x)))

    def draw(self, words: Words, t: Scalar, x: State) -> tuple[State, Scalar]:
        landing = self.land(words, *finite_derivatives((t, x)))
        return landing.astype(x.dtype), self.intensity(t, x)

    def valued(self, t: Scalar, x: State, rise: Scalar) -> Scalar:
        return rise if self.term is None else rise + self.term(t, x, rise).astype(x.dtype)


class Tries(NamedTuple):
    """Those of one path, over some neighbouring steps of the grid that it takes as one."""

    seed: Seed
    path: Int[Array, ""]
    first: Int[Array, ""]  # the number of the first step
    merged: Int[Array, ""] | None  # how many steps there are, if more than one is possible
    count: Int[Array, ""]  # however many steps there are
    t: Scalar
    dt: Scalar
    eagerness: Float[Array, "2"] | None = None  # the least chance of the first, and a factor on all

    def draw(self, i: Array, most_merged: int) -> tuple[Scalar, Words]:
        """A uniform number and a key. Of merged tries the likeliest to jump lends both."""
        merged, width = (1, 1) if self.merged is None else (self.merged, most_merged)
        slots = (self.first * self.count + i * merged + jnp.arange(width, dtype=jnp.int32)).astype(
            jnp.uint32
        )
        path = self.path.astype(jnp.uint32)
        bits = threefry(self.seed, jnp.broadcast_to(path, (width,)), slots)[0]
        bits = jnp.where(jnp.arange(width, dtype=jnp.int32) < merged, bits, np.uint32(2**32 - 1))
        least = ((jnp.min(bits) >> 9).astype(self.t.dtype) + 0.5) * 2.0**-23
        uniform = -jnp.expm1(jnp.asarray(merged, least.dtype) * jnp.log1p(-least))
        slot = slots[0] + jnp.argmin(bits).astype(jnp.uint32)
        return uniform, jnp.stack(threefry(~self.seed, path, slot))


class _Given(NamedTuple):
    source: Source
    boundary: Boundary | None
    tries: Tries
    model: Callable | None


MOST_MERGED = 4


def jumped(
    source: Source, boundary: Boundary | None, tries: Tries, model: Callable | None, x: State
) -> tuple[State, Toll]:
    """Where the tries leave a path. `model` is a pytree that gives û at a point.

    Without one the path has the law of the plain jumps, and the toll is only that of the walls.
    """
    y = jnp.zeros((), x.dtype) if model is None else model(x)
    x, end, toll = repeat(
        _try, tries.count, _Given(source, boundary, tries, model), (x, y, free(x))
    )
    return x, toll if model is None else toll._replace(gain=toll.gain + y - toll.odds * end)


def _try(given: _Given, i: Array, now: tuple[State, Scalar, Toll]) -> tuple[State, Scalar, Toll]:
    (source, boundary, tries, model), (x, y, before) = given, now
    length = tries.dt / tries.count.astype(x.dtype)
    t = tries.t + (i.astype(x.dtype) + 0.5) * length
    uniform, words = tries.draw(i, MOST_MERGED)
    drawn, rate = source.draw(words, t, x)
    landing, at_wall = (drawn, free(x)) if boundary is None else boundary.landed(t, x, drawn)
    there, b, toll = y, length * rate, free(x)
    if model is not None:
        there = model(landing)
        rise = at_wall.worth(there) - y
        worth, tilt = jax.value_and_grad(source.valued, 2)(t, x, finite_derivatives(rise))
        toll = toll._replace(gain=jnp.where(b == 0, b * jnp.nan_to_num(worth), b * worth))
        b *= jnp.nan_to_num(tilt, posinf=1, neginf=1)
    elif tries.eagerness is not None:
        b = jnp.maximum(b * tries.eagerness[1], jnp.where(i == 0, tries.eagerness[0], 0.0))
    chance = lax.stop_gradient(b if model is None else jnp.abs(b) / (jnp.abs(b) + jnp.abs(1 - b)))
    jumps = uniform < chance

    toll = toll.unless(rate >= 0, Status.INVALID_RATE)
    toll = toll.unless(length * source.intensity(t, x) <= 1, Status.STEP_TOO_LONG)
    toll = toll.unless(jnp.all(jnp.isfinite(drawn)) | (rate == 0), Status.NONFINITE_PATHS)
    toll = toll.unless(jnp.isfinite(at_wall.gain), Status.NONFINITE_G)
    if model is None:
        toll = toll.then(jax.tree.map(lambda a, b: jnp.where(jumps, a, b), at_wall, toll))
    else:
        toll = toll.unless(jnp.isfinite(toll.gain) | ~jnp.isfinite(rise), Status.NONFINITE_F)
        weight = jnp.where(jumps, b * at_wall.odds, 1 - b) / jnp.where(jumps, chance, 1 - chance)
        toll = toll._replace(odds=weight)
    return jnp.where(jumps, landing, x), jnp.where(jumps, there, y), before.then(toll)
