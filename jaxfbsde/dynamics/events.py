"""Dates on which a path is paid, may end, and is moved."""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Scalar

from ..arguments.checks import checked_amount, checked_output, checked_state, checked_times
from ..runtime.loops import blank
from ..status import Status
from .diffusion import State, finite_derivatives
from .outcome import Outcome, amount, ending, free
from .walls import Boundary

SAME_DATE = 1e-6  # of the date


class Events(eqx.Module):
    """At each date, u(t−, x) = pay(t, x) + (0 if ends(t, x) else u(t+, move(t, x))).

    Args:
        times: the dates, increasing within [0, T]. On a date at T, g is taken after the move.
        pay: a number, or `pay(t, x)`.
        ends: `ends(t, x)`, true where the path ends.
        move: `move(t, x)`, the new state.

    All three see the state before the move. An obstacle may be taken just before the date.
    """

    times: Any
    pay: Any = None
    ends: Callable | None = None
    move: Callable | None = None

    def checked(self, x0: State, T: Scalar, equations: int | None = None) -> "Events":
        """As a problem holds them."""
        times, pay, ends, move = self.times, self.pay, self.ends, self.move
        if pay is None and ends is None and move is None:
            raise ValueError("Nothing happens on these dates: give Events a pay, ends or move.")
        if ends is not None:
            wanted = "one true or false, as from jnp.min(x) >= 85 or jnp.any(x < 0)"
            ends = checked_output("ends", ends, x0, lambda found: found.shape == (), wanted)
        return Events(
            checked_times("The times of Events", times, T),
            None if pay is None else checked_amount("pay", pay, x0, equations),
            ends,
            None if move is None else checked_state("move", move, x0),
        )

    def fall_on(self, t: Array) -> Bool[Array, "..."]:
        """Whether each of these times is a date."""
        gaps = jnp.abs(jnp.asarray(t)[..., None] - self.times.reshape(*[1] * t.ndim, -1))
        return jnp.any(gaps <= SAME_DATE * jnp.asarray(t)[..., None], axis=-1)

    def coming(self, t: Scalar) -> Scalar:
        """The first date after t, or else the last."""
        passed = jnp.sum(self.times <= t * (1 + SAME_DATE))
        return self.times[jnp.minimum(passed, len(self.times) - 1)]

    def passed(self, boundary: Boundary | None, t: Scalar, x: State) -> tuple[State, Outcome]:
        """Where a path is after the date nearest to t. One that ends is not moved."""
        t = self.times[jnp.argmin(jnp.abs(self.times - t))]
        ends = jnp.array(False)
        if self.ends is not None:
            ends = jnp.asarray(self.ends(*lax.stop_gradient((t, x)))).astype(bool)
        outcome = ending(x, ends)
        if self.pay is not None:
            outcome = outcome.paying(amount(self.pay, *finite_derivatives((t, x))))
        if self.move is None:
            return x, outcome
        moved = jnp.where(ends, x, self.move(*finite_derivatives((t, x))).astype(x.dtype))
        outcome = outcome.unless(jnp.all(jnp.isfinite(moved)), Status.NONFINITE_PATHS)
        if boundary is None:
            return moved, outcome
        moved, at_wall = boundary.landed(t, x, moved)
        return moved, outcome.then(at_wall)


def across_date(
    events: Events, boundary: Boundary | None, t: Scalar, is_due: Bool[Array, ""], x: State
) -> tuple[State, Outcome]:
    """What the events do to a point, if they are due."""
    passed = functools.partial(events.passed, boundary, t, x)
    nothing = jax.tree.map(jnp.add, blank(passed), (x, free(x)))
    return lax.cond(is_due, passed, lambda: nothing)
