"""What befalls a path at a wall, on a date or in a jump. The scheme treats all three alike.

Each takes the path to a new place, and

    u before = gain + survival·(u after).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..scaling import finite, times
from ..status import Status
from .diffusion import State, coefficient_at


class Outcome(NamedTuple):
    """The last three are only for the record. All are real numbers, so that loops can pass them."""

    survival: Array  # a weight. If a term of the jumps couples a system, it is a matrix.
    gain: Array  # the mean of what the path is paid, which in a system may be a vector
    lived: Scalar  # the mean time for which it went on
    exit: State  # where it ends, times the chance that it does
    fault: Scalar  # a `Status`

    def then(self, later: "Outcome") -> "Outcome":
        """This one, whose survival is a number, and then another."""
        sums = (a + self.survival * b for a, b in zip(self[1:-1], later[1:-1], strict=True))
        fault = jnp.where(self.fault > 0, self.fault, later.fault)
        return Outcome._make((self.survival * later.survival, *sums, fault))

    def worth(self, after: Array) -> Array:
        """u before, from u after."""
        return self.gain + times(self.survival, after)

    def unless(self, fine: Bool[Array, "..."], failure: Status) -> "Outcome":
        """The same, with this fault if it has none yet and things are not fine."""
        is_kept = jnp.all(fine) | (self.fault > 0)
        return self._replace(fault=jnp.where(is_kept, self.fault, float(failure)))

    def paying(self, gain: Array) -> "Outcome":
        """The same, with what one of the user's functions pays."""
        return self._replace(gain=gain).unless(jnp.isfinite(gain), Status.NONFINITE_G)


def free(x: State) -> Outcome:
    """That of a path to which nothing happens."""
    zero = jnp.zeros((), x.dtype)
    return Outcome(zero + 1, zero, zero, jnp.zeros_like(x), zero)


def ending(x: State, ends: Bool[Array, ""]) -> Outcome:
    """That of a path that may end at x."""
    chance = lax.stop_gradient(ends).astype(x.dtype)
    return free(x)._replace(survival=1 - chance, exit=chance * x)


def amount(given: Any, t: Scalar, x: State) -> Scalar:
    """A number, or a function of (t, x), in the precision of x."""
    return coefficient_at(given, t, x).astype(x.dtype)


def pulled_back(move: Callable, x: State, end: State, value: Array, gradient: Array) -> tuple:
    """u and ∇u at x, from those at the `end` of a move whose survival is 0 or 1."""

    def before(x: State) -> Array:
        moved, outcome = move(x)
        return outcome.worth(value + jnp.sum(gradient * (moved - end), axis=-1))

    return move(x)[1].worth(value), finite(jax.jacrev(before)(x))
