"""Jumps of any law that can be sampled, with a term that may be nonlinear in their size.

A step holds a few tries, each of length δ. A try draws a landing. With Û the model's rise to it and
Φ(U) = U + term(U), the error e = u − û obeys, up to its square,

    e(x) ← δ·rate·Φ(Û) + (1 − b)·e(x) + b·e(landing),    b = δ·rate·Φ′(Û).

So the path collects the first term, and jumps with the chance b. Its sum never sees the rise,
which takes the model's jump martingale out of the noise. A b outside [0, 1] becomes a weight,
and so does the matrix Φ′ of a system. The landing is in fact an antithetic pair, which share the
rate.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Scalar, UInt32

from ..arguments.checks import checked_amount, checked_function, checked_state, value_at_start
from ..arguments.keys import Keyed, Words, twins
from ..inputs import require
from ..markets.merton import Merton
from ..noise import MOST_MERGED, Seed, normal_from_bits, threefry
from ..runtime.loops import blank, repeat, row_of, select
from ..scaling import times
from ..status import Status
from ..tracing.snapshot import Snapshot, function_of
from .diffusion import State, finite_derivatives
from .outcome import Outcome, amount, free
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

    def valued(self, t: Scalar, x: State, rise: Array) -> Array:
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

    def valued(self, t: Scalar, x: State, rise: Array) -> Array:
        if self.term is None:
            return rise
        stated = rise.reshape(self.term.shapes[2].shape)  # type: ignore[attr-defined]
        return rise + self.term(t, x, stated).astype(x.dtype)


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


class MertonJumps(Source):
    """The jumps of all its assets. Each is as likely to be drawn, whatever its rate."""

    model: Merton

    def intensity(self, t: Scalar, x: State) -> Scalar:
        return len(x) * jnp.max(self.model.rate)

    def draw(self, words: Words, t: Scalar, x: State) -> tuple[State, Scalar]:
        model, d = self.model, len(x)
        chosen = jnp.arange(d, dtype=jnp.uint32) == (words[0] ^ words[2]) % d
        logs = model.mean + model.deviation * normal_from_bits(words[1] ^ words[2], x.dtype)
        rate = d * jnp.sum(jnp.where(chosen, model.rate, 0.0))
        return jnp.where(chosen, x * jnp.exp(logs), x), rate


class _Given(NamedTuple):
    source: Source
    boundary: Boundary | None
    tries: Tries
    model: Any

    def offers(self, i: Array, x: State) -> tuple[Scalar, Scalar, Array, Array, Outcome]:
        """The time of a try and its uniform number; and its two landings, chances and outcomes."""
        source, boundary, tries, _ = self
        length = tries.dt / tries.number.astype(x.dtype)
        t, (uniform, keys) = tries.t + (i.astype(x.dtype) + 0.5) * length, tries.draw(i)

        def offer(words: Words) -> tuple[State, Scalar, Outcome]:
            drawn, rate = source.draw(words, t, x)
            is_sound = jnp.all(jnp.isfinite(drawn))  # which it need not be where the rate is zero
            landing, outcome = landed_within(boundary, t, x, jnp.where(is_sound, drawn, x))
            outcome = outcome.unless(rate >= 0, Status.INVALID_RATE)
            outcome = outcome.unless(is_sound | (rate == 0), Status.NONFINITE_PATHS)
            outcome = outcome.unless(length * source.intensity(t, x) <= 1, Status.STEP_TOO_LONG)
            return landing, length * rate / 2, outcome

        return t, uniform, *jax.vmap(offer)(keys)


def sampled(
    source: Source, boundary: Boundary | None, tries: Tries, x: State
) -> tuple[State, Outcome]:
    """Where the plain jumps leave a path, and what the walls make of that."""
    start = x, free(x)._replace(gain=blank(landed_within, boundary, tries.t, x, x)[1].gain)
    return repeat(_plain_try, tries.number, _Given(source, boundary, tries, None), start)


def _plain_try(given: _Given, i: Array, now: tuple[State, Outcome]) -> tuple[State, Outcome]:
    x, before = now
    _, uniform, landings, chances, outcomes = given.offers(i, x)
    if (eagerness := given.tries.eagerness) is not None:
        chances = jnp.maximum(chances * eagerness[1], jnp.where(i == 0, eagerness[0] / 2, 0.0))
    uniform *= jnp.maximum(jnp.sum(chances), 1)
    x, outcome = _taken(uniform, chances, (landings, outcomes), (x, free(x)))
    return x, before.then(outcome._replace(fault=jnp.max(outcomes.fault)))


def compensated(
    source: Source, boundary: Boundary | None, tries: Tries, model: Any, x: State
) -> tuple[State, Outcome]:
    """The recursion above. `model` is a pytree that gives the vector û at a point."""
    y = model(x)
    weight = (
        1 + 0 * tries.t if getattr(source, "term", None) is None else jnp.eye(len(y), dtype=y.dtype)
    )
    start = x, y, free(x)._replace(survival=weight, gain=jnp.zeros_like(y))
    x, end, outcome = repeat(_try, tries.number, _Given(source, boundary, tries, model), start)
    return x, outcome._replace(gain=outcome.gain + (y - times(outcome.survival, end)))


def _try(
    given: _Given, i: Array, now: tuple[State, Array, Outcome]
) -> tuple[State, Array, Outcome]:
    x, y, before = now
    t, uniform, landings, chances, outcomes = given.offers(i, x)
    one = jnp.eye(len(y), dtype=y.dtype) if before.survival.ndim else jnp.ones_like(t)

    def value(landing: State, chance: Scalar, outcome: Outcome) -> tuple:
        there, valued = given.model(landing), functools.partial(given.source.valued, t, x)
        rise = finite_derivatives(outcome.worth(there) - y)
        worth, tilt = valued(rise), jax.jacrev(valued)(rise) if one.ndim else one
        outcome = outcome.unless(jnp.isfinite(worth) | ~(jnp.abs(rise) < _HUGE), Status.NONFINITE_F)
        return (
            there,
            chance * worth,
            chance * jnp.where(jnp.isfinite(tilt), tilt, one),
            outcome.fault,
        )

    values, earned, tilts, faults = jax.vmap(value)(landings, chances, outcomes)
    rest = one - jnp.sum(tilts, axis=0)
    chances, stay = (jax.vmap(_size)(tilts), _size(rest))
    total = jnp.sum(chances) + stay
    offers = landings, values, tilts, chances, outcomes.survival
    x, y, tilt, chance, survival = _taken(uniform * total, chances, offers, (x, y, rest, stay, 1.0))
    weight = times(before.survival, tilt * (survival * total / (chance + 1e-30)))
    fault = jnp.where(before.fault > 0, before.fault, jnp.max(faults))
    return (
        x,
        y,
        before._replace(survival=weight, gain=before.worth(jnp.sum(earned, 0)), fault=fault),
    )


def _taken(uniform: Scalar, chances: Float[Array, "2"], offers: Any, stay: Any) -> Any:
    second = select(uniform < jnp.sum(chances), row_of(offers, 1), stay)
    return select(uniform < chances[0], row_of(offers, 0), second)


def _size(weight: Array) -> Scalar:
    """|b|, or the RMS of a matrix's singular values."""
    weight = lax.stop_gradient(jnp.atleast_2d(weight))
    return jnp.sqrt(jnp.sum(weight**2) / len(weight))
