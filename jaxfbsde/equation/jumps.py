"""Jumps of any law that can be sampled, with a term that may be nonlinear in their size.

A step holds a few tries, each of length δ. A try draws a landing. With Û the model's rise to it and
Φ(U) = U + term(U), the error e = u − û obeys, up to its square,

    e(x) ← δ·rate·Φ(Û) + (1 − b)·e(x) + b·e(landing),    b = δ·rate·Φ′(Û).

So the path collects the first term, and jumps with the chance b. Its sum never sees the rise,
which takes the model's jump martingale out of the noise. A b outside [0, 1] becomes a weight.
The landing is in fact a pair of antithetic ones, which share the rate.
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

from ..core.noise import MOST_MERGED, Seed, threefry
from ..core.status import Status
from ..inputs import require
from ..runtime.loops import repeat
from .checks import checked_amount, checked_function, checked_state, value_at_start
from .dynamics import State, finite_derivatives
from .keys import Keyed, Words, twins
from .toll import Toll, amount, free
from .tracing.snapshot import Snapshot, function_of
from .walls import Boundary, landed_within

_HUGE = 1e9  # a rise beyond this is the model's fault, and not that of the term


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

    def checked(self, x0: State, equations: int | None = None) -> "Jumps":
        """As a problem holds them."""
        rate, term = checked_amount("rate", self.rate, x0), self.term
        first = value_at_start("rate", rate, x0) if callable(rate) else rate
        require(first, lambda rate: ~(rate < 0), "The rate of Jumps must not be negative")
        term = checked_function("term", term, x0, 0, equations)
        is_keyed = isinstance(self.land, Snapshot) and isinstance(function_of(self.land), Keyed)
        land = Keyed(self.land) if callable(self.land) and not is_keyed else self.land
        return Jumps(rate, checked_state("land", land, x0), term)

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
    number: Int[Array, ""]  # of tries, however many steps there are
    t: Scalar
    dt: Scalar
    eagerness: Float[Array, "2"] | None = None  # the least chance of the first, and a factor on all

    def draw(self, i: Array) -> tuple[Scalar, UInt32[Array, "2 3"]]:
        """A uniform number and twin keys. Of merged tries the likeliest to jump lends both."""
        merged, width = (1, 1) if self.merged is None else (self.merged, MOST_MERGED)
        slots = (self.first * self.number + i * merged + jnp.arange(width, dtype=jnp.int32)).astype(
            jnp.uint32
        )
        path = self.path.astype(jnp.uint32)
        bits = threefry(self.seed, jnp.broadcast_to(path, (width,)), slots)[0]
        bits = jnp.where(jnp.arange(width, dtype=jnp.int32) < merged, bits, np.uint32(2**32 - 1))
        least = ((jnp.min(bits) >> 9).astype(self.t.dtype) + 0.5) * 2.0**-23
        uniform = -jnp.expm1(jnp.asarray(merged, least.dtype) * jnp.log1p(-least))
        slot = slots[0] + jnp.argmin(bits).astype(jnp.uint32)
        return uniform, twins(jnp.stack(threefry(~self.seed, path, slot)))


class _Given(NamedTuple):
    source: Source
    boundary: Boundary | None
    tries: Tries
    model: Any


def jumped(
    source: Source, boundary: Boundary | None, tries: Tries, model: Any, x: State
) -> tuple[State, Toll]:
    """Where the tries leave a path. `model` is a pytree that gives û at a point.

    Without one the path has the law of the plain jumps, and the toll is only that of the walls.
    """
    y = jnp.zeros((), x.dtype) if model is None else model(x)
    x, end, toll = repeat(
        _try, tries.number, _Given(source, boundary, tries, model), (x, y, free(x))
    )
    return x, toll if model is None else toll._replace(gain=toll.gain + y - toll.odds * end)


class _Offer(NamedTuple):
    """One landing of a try."""

    x: State
    y: Scalar  # the model's value there
    share: Scalar  # b
    earned: Scalar  # δ·rate·Φ(Û)
    toll: Toll  # of the walls, should the path jump
    fault: Scalar


def _try(given: _Given, i: Array, now: tuple[State, Scalar, Toll]) -> tuple[State, Scalar, Toll]:
    (source, _, tries, model), (x, y, before) = given, now
    length = tries.dt / tries.number.astype(x.dtype)
    t = tries.t + (i.astype(x.dtype) + 0.5) * length
    uniform, keys = tries.draw(i)
    offers = jax.vmap(lambda words: _offer(given, t, length / 2, x, y, words))(keys)
    shares, rest = offers.share, 1 - jnp.sum(offers.share)
    if tries.eagerness is not None:
        least = jnp.where(i == 0, tries.eagerness[0] / 2, 0.0)
        shares = jnp.maximum(shares * tries.eagerness[1], least)
    total = jnp.sum(jnp.abs(shares))
    total = lax.stop_gradient(jnp.maximum(total, 1) if model is None else total + jnp.abs(rest))
    is_first, jumps = (
        uniform * total < jnp.abs(shares[0]),
        uniform * total < jnp.sum(jnp.abs(shares)),
    )
    taken = jax.tree.map(lambda both: jnp.where(is_first, both[0], both[1]), offers)

    toll = free(x)._replace(fault=jnp.max(offers.fault))
    toll = toll.unless(length * source.intensity(t, x) <= 1, Status.STEP_TOO_LONG)
    if model is None:
        toll = toll.then(jax.tree.map(lambda a, b: jnp.where(jumps, a, b), taken.toll, toll))
    else:
        share = jnp.where(jumps, taken.share, rest)
        weight = total * share / (lax.stop_gradient(jnp.abs(share)) + 1e-30)
        odds = weight * jnp.where(jumps, taken.toll.odds, 1.0)
        toll = toll._replace(odds=odds, gain=jnp.sum(offers.earned))
    return jnp.where(jumps, taken.x, x), jnp.where(jumps, taken.y, y), before.then(toll)


def _offer(given: _Given, t: Scalar, length: Scalar, x: State, y: Scalar, words: Words) -> _Offer:
    source, boundary, _, model = given
    drawn, rate = source.draw(words, t, x)
    is_sound = jnp.all(jnp.isfinite(drawn))
    drawn = jnp.where(is_sound, drawn, x)  # where the rate is zero, `land` need not be defined
    landing, toll = landed_within(boundary, t, x, drawn)
    checked = toll.unless(rate >= 0, Status.INVALID_RATE)
    checked = checked.unless(is_sound | (rate == 0), Status.NONFINITE_PATHS)
    if model is None:
        return _Offer(landing, y, length * rate, y, toll, checked.fault)
    there = model(landing)
    rise = finite_derivatives(toll.worth(there) - y)
    worth, tilt = jax.value_and_grad(source.valued, 2)(t, x, rise)
    checked = checked.unless(jnp.isfinite(worth) | ~(jnp.abs(rise) < _HUGE), Status.NONFINITE_F)
    share = length * rate * jnp.where(jnp.isfinite(tilt), tilt, 1.0)
    return _Offer(landing, there, share, length * rate * worth, toll, checked.fault)
