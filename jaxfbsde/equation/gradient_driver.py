"""Drivers in ∇u. z = σᵀ∇u lacks the directions without noise, so they are handed ∇u beside it."""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..arguments.checks import checked_function
from ..inputs import known, real_array
from ..markets.forward import ForwardModel, LowRank, gradient_from_z
from ..tracing.snapshot import Snapshot, function_of


@dataclasses.dataclass
class _Call:
    """The call of f that is being traced. A driver in ∇u may lie anywhere inside it."""

    z: Array | None = None
    gradient: Array | None = None
    wants_gradient: bool = False


_call: contextvars.ContextVar[_Call | None] = contextvars.ContextVar("call", default=None)


def from_gradient(f: Callable, sigma: Any) -> Callable:
    """Turn a driver `f(t, x, y, grad_u)` into one of z = σᵀ∇u.

    `sigma` is what you give the problem as `sigma=` or as `forward=`. The default scheme hands f
    the whole gradient, in directions without noise too. Called by hand, it has only z to go by.
    """
    recover = gradient_of(sigma)

    def driver(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        call = _call.get() or _Call()
        call.wants_gradient = True
        if jnp.ndim(z) == 2:
            _check_reached(sigma, x, z)
            return f(t, x, y, jax.vmap(lambda row: recover(t, x, row))(z))
        if call.z is None or call.gradient is None:
            return f(t, x, y, recover(t, x, z))
        change = 0.0 if z is call.z else recover(t, x, z - call.z)
        return f(t, x, y, call.gradient + change)

    return driver


def _check_reached(sigma: Any, x: Array, z: Array) -> None:
    """The components of a system share their paths, which cannot follow a drift for each."""
    is_plain = not callable(sigma) and not isinstance(sigma, ForwardModel | LowRank)
    rank = z.shape[1]
    if is_plain and (value := known(sigma)) is not None:
        rank = np.linalg.matrix_rank(value if value.ndim == 2 else value * np.eye(len(x)))
    if rank < len(x):
        raise ValueError(
            "In a system, a driver in ∇u needs noise in every direction, since the components "
            "share their paths. Give each coordinate a little noise."
        )


def gradient_of(sigma: Any) -> Callable:
    """The map from (t, x, z) to the part of ∇u that lies along the noise."""
    if isinstance(sigma, ForwardModel):
        return lambda t, x, z: gradient_from_z(sigma.scale(x))(sigma.decorrelated(z))

    def inverse(value: Any) -> Callable:
        return gradient_from_z(value if isinstance(value, LowRank) else real_array("sigma", value))

    if callable(sigma):
        return lambda t, x, z: inverse(sigma(t, x))(z)
    constant = inverse(sigma)
    return lambda t, x, z: constant(z)


class SeesGradient(eqx.Module):
    """A driver that also takes a longer z, whose last d entries are auxiliary·∇u."""

    f: Callable
    auxiliary: Float[Array, " d"] | np.ndarray
    q: int = eqx.field(static=True)

    def __call__(self, t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
        if jnp.size(z) != self.q + len(self.auxiliary):
            return self.f(t, x, y, z)
        with _during(call := _Call(z[: self.q], z[self.q :] / self.auxiliary)):
            return self.f(t, x, y, call.z)


def checked_driver(f: Any, x0: Array, q: int, equations: int | None = None) -> Snapshot:
    """f as a problem holds it: as a `SeesGradient`, if it has a driver in ∇u inside."""
    if equations is not None:
        return checked_function("f", f, x0, q, equations)
    if sees_gradient(f):
        if (f.q, f.auxiliary.shape, f.auxiliary.dtype) == (q, x0.shape, x0.dtype):
            return checked_function("f", f, x0, q + x0.size)
        f = f.f
    with _during(call := _Call()):
        plain = checked_function("f", f, x0, q)
    if not call.wants_gradient:
        return plain
    auxiliary = np.ones(x0.shape, x0.dtype)
    return checked_function("f", SeesGradient(function_of(plain), auxiliary, q), x0, q + x0.size)


def sees_gradient(f: Any) -> bool:
    """Whether this is the snapshot of a `SeesGradient`."""
    return isinstance(f, Snapshot) and isinstance(function_of(f), SeesGradient)


def with_auxiliary(f: Callable, auxiliary: Float[Array, " d"] | np.ndarray) -> Snapshot:
    """Such a snapshot, for another scale."""

    def is_it(node: Any) -> bool:
        return isinstance(node, SeesGradient)

    def changed(node: Any) -> Any:
        return dataclasses.replace(node, auxiliary=auxiliary) if is_it(node) else node

    return jax.tree.map(changed, f, is_leaf=is_it)


@contextlib.contextmanager
def _during(call: _Call) -> Iterator[None]:
    token = _call.set(call)
    try:
        yield
    finally:
        _call.reset(token)
