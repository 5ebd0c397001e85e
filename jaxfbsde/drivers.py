"""Drivers for pricing. Each returns an `f(t, x, y, z)`, and may be given traced arguments."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Scalar

from .equation.gradient_driver import gradient_of
from .inputs import real_array, require
from .markets.forward import ForwardModel

__all__ = ["counterparty_risk", "different_rates", "discounting"]


def discounting(rate: Any) -> Callable:
    """f = −rate·y. The forward model's drift must be the risk-neutral one."""
    rate = _number("rate", rate)
    return lambda t, x, y, z: -rate.astype(x.dtype) * y


def different_rates(
    market: ForwardModel, *, lend: Any, borrow: Any, dividend: Any = 0.0
) -> Callable:
    """The cost of a hedge whose cash earns `lend` and whose debt costs `borrow`.

    `market` is the problem's forward model. Its drift may be any: the hedge cancels it.
    `dividend` is the assets' yield, a scalar or `(d,)`.
    """
    if not isinstance(market, ForwardModel):
        raise TypeError(f"market must be the problem's forward model; got {market!r:.80}.")
    lend, borrow = _number("lend", lend), _number("borrow", borrow)
    dividend = real_array("dividend", dividend)

    hedge = gradient_of(market)

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        delta = hedge(t, x, z)
        low, high, income = (a.astype(x.dtype) for a in (lend, borrow, dividend))
        cash = y - delta @ x
        interest = low * jnp.maximum(cash, 0) + high * jnp.minimum(cash, 0)
        return -interest - delta @ (market.mu(x).astype(x.dtype) + income * x)

    return f


def counterparty_risk(rate: Any, *, intensity: Any, recovery: Any) -> Callable:
    """Discounting, when the other party defaults at `intensity` and pays `recovery` of its debt.

    `intensity` is a number or a function of `(t, x, y)`. What we owe is paid in full.
    """
    discount, recovery = discounting(rate), _number("recovery", recovery)
    require(recovery, lambda r: (r >= 0) & (r <= 1), "recovery must lie in [0, 1]")
    if not callable(intensity):
        intensity = _number("intensity", intensity)
        require(intensity, lambda i: i >= 0, "intensity must not be negative")

    def f(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        hazard = intensity(t, x, y) if callable(intensity) else intensity.astype(x.dtype)
        return discount(t, x, y, z) - hazard * (1 - recovery.astype(x.dtype)) * jnp.maximum(y, 0)

    return f


def _number(name: str, value: Any) -> Scalar:
    number = real_array(name, value)
    if number.ndim:
        raise ValueError(f"{name} must be one number; got shape {number.shape}.")
    return number
