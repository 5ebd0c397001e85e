"""What befalls a path at a wall, on a date or in a jump. The scheme treats all three alike.

Each takes the path to a new place, and

    u before = gain + odds·(u after).
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..core.status import Status
from .dynamics import State, coefficient_at


class Toll(NamedTuple):
    """The last three are only for the record. All are real numbers, so that loops can pass them."""

    odds: Scalar  # with which the path goes on
    gain: Scalar  # the mean of what it is paid
    lived: Scalar  # the mean time for which it went on
    exit: State  # where it ends, times the chance that it does
    fault: Scalar  # a `Status`

    def then(self, later: "Toll") -> "Toll":
        """This one, and then another."""
        sums = (a + self.odds * b for a, b in zip(self[1:-1], later[1:-1], strict=True))
        fault = jnp.where(self.fault > 0, self.fault, later.fault)
        return Toll._make((self.odds * later.odds, *sums, fault))

    def worth(self, after: Scalar) -> Scalar:
        """u before, from u after."""
        return self.gain + self.odds * after

    def unless(self, fine: Bool[Array, ""], failure: Status) -> "Toll":
        """The same, with this fault if it has none yet and things are not fine."""
        return self._replace(fault=jnp.where(fine | (self.fault > 0), self.fault, float(failure)))

    def paying(self, gain: Scalar) -> "Toll":
        """The same, with what one of the user's functions pays."""
        return self._replace(gain=gain).unless(jnp.all(jnp.isfinite(gain)), Status.NONFINITE_G)


def free(x: State) -> Toll:
    """That of a path to which nothing happens."""
    zero = jnp.zeros((), x.dtype)
    return Toll(zero + 1, zero, zero, jnp.zeros_like(x), zero)


def ending(x: State, ends: Bool[Array, ""]) -> Toll:
    """That of a path that may end at x."""
    chance = lax.stop_gradient(ends).astype(x.dtype)
    return free(x)._replace(odds=1 - chance, exit=chance * x)


def amount(given: Any, t: Scalar, x: State) -> Scalar:
    """A number, or a function of (t, x), in the precision of x."""
    return coefficient_at(given, t, x).astype(x.dtype)
