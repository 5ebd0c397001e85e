"""A problem of optimal control, stated by its dynamics and its costs."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

from ...arguments.checks import (
    checked_amount,
    checked_coefficient,
    checked_function,
    checked_horizon,
    checked_point,
    checked_result,
    checked_shapes,
)
from ...arguments.signatures import Signature, specimens
from ...dynamics.diffusion import State
from ...dynamics.events import Events
from ...dynamics.jumps import Jumps
from ...dynamics.walls import Absorbing, Boundary, Reflecting
from ...inputs import count, known, real_array
from ...markets.forward import ForwardModel, Sigma
from ..problem import checked_incidents
from .optimum import Vector

ARGUMENTS = "t", "x", "a"
_CONDITION = 1e3  # of a σ from whose z the gradient can be had again


class ControlProblem(eqx.Module):
    """Optimise E[∫ running(t, X, a) dt + g(X_T)], where dX = μ(t, X, a) dt + σ(t, X, a) dW.

    Args:
        running: the running cost or reward `running(t, x, a)`, a scalar. a has shape `(controls,)`.
        g, x0, T: as for `Problem`.
        mu, sigma: as for `Problem`, but as functions they take `(t, x, a)`.
        controls: the number of controls.
        bounds: `(low, high)`, each a number or `(controls,)`. None or an infinity leaves a side
            open.
        discount: the rate at which later costs are discounted: a number, or `discount(t, x)`.
        maximise: whether to maximise. The default is to minimise.
        boundary, events, jumps: as for `Problem`.
    """

    running: Callable
    g: Callable
    x0: State
    T: Scalar
    mu: Array | Callable
    sigma: Sigma | Callable
    bounds: tuple[Vector, Vector] | None
    discount: Scalar | Callable | None
    boundary: Boundary | None
    events: Events | None
    jumps: Jumps | None
    controls: int = eqx.field(static=True)
    maximise: bool = eqx.field(static=True)
    q: int = eqx.field(static=True)
    is_elliptic: bool = eqx.field(static=True)  # σ is a constant that can be inverted

    def __init__(
        self,
        running: Callable,
        g: Callable,
        x0: Any,
        T: Any,
        mu: Any = None,
        sigma: Any = None,
        *,
        controls: int,
        bounds: Any = None,
        discount: Any = 0,
        maximise: bool = False,
        boundary: Absorbing | Reflecting | None = None,
        events: Events | None = None,
        jumps: Jumps | None = None,
    ) -> None:
        self.x0 = x0 = checked_point(x0)
        self.T = checked_horizon(T, x0)
        self.controls = count("controls", controls, 1)
        if not isinstance(maximise, bool | np.bool_):
            raise TypeError(f"maximise must be True or False; got {maximise!r:.80}.")
        self.maximise = bool(maximise)
        self.running = checked_result(controlled("running", x0, self.controls), running)
        self.mu, mu = _coefficient("mu", 0.0 if mu is None else mu, x0, self.controls)
        self.sigma, sigma = _coefficient(
            "sigma", 1.0 if sigma is None else sigma, x0, self.controls
        )
        self.q = checked_shapes(mu, sigma, x0.size)
        self.is_elliptic = _is_invertible(self.sigma)
        self.g = checked_function("g", g, x0, self.q)
        self.bounds = None if bounds is None else _checked_bounds(bounds, self.controls, x0.dtype)
        is_none = discount is None or (isinstance(discount, int | float) and discount == 0)
        self.discount = None if is_none else checked_amount("discount", discount, x0)
        self.boundary, self.events, self.jumps = checked_incidents(
            boundary, events, jumps, x0, self.T
        )

    @property
    def d(self) -> int:
        """The dimension of x."""
        return self.x0.shape[-1]

    def replace(self, **changes: Any) -> "ControlProblem":
        """A copy with some arguments changed, checked like a new problem."""
        names = {field.name for field in dataclasses.fields(self)} - {"q", "is_elliptic"}
        return ControlProblem(**{name: getattr(self, name) for name in names} | changes)


def controlled(name: str, x0: State, controls: int) -> Signature:
    """That of a function of (t, x, a)."""
    a = jax.ShapeDtypeStruct((controls,), x0.dtype)
    return Signature(name, ARGUMENTS, (*specimens(x0, 0, "t", "x"), a))


def _coefficient(name: str, given: Any, x0: State, controls: int) -> tuple[Any, Any]:
    """μ or σ as the problem holds it, and the shape of its value."""
    if isinstance(given, ForwardModel):
        raise TypeError(
            f"A {type(given).__name__} has no place for a control. Write mu(t, x, a) and "
            "sigma(t, x, a)."
        )
    if not callable(given):
        return (constant := checked_coefficient(name, given, x0)), constant
    expected = controlled(name, x0, controls)
    return (fn := expected.held(given)), expected.traced(fn).output


def _is_invertible(sigma: Any) -> bool:
    if not isinstance(sigma, jax.Array):
        return False
    if (value := known(sigma)) is None:
        return sigma.ndim == 0
    if value.ndim < 2:
        return bool(np.all(value != 0))
    return len(value) == len(value.T) and bool(np.linalg.cond(value) < _CONDITION)


def _checked_bounds(bounds: Any, controls: int, dtype: Any) -> tuple[Vector, Vector]:
    try:
        sides = dict(zip((-np.inf, np.inf), bounds, strict=True))
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (low, high), each a number or of shape ({controls},); got "
            f"{bounds!r:.80}."
        ) from None
    low, high = (
        real_array("bounds", endless if side is None else side, dtype, may_be_infinite=True)
        for endless, side in sides.items()
    )
    if not {low.shape, high.shape} <= {(), (controls,)}:
        raise ValueError(
            f"Each of the bounds must be a number or have shape ({controls},), since controls="
            f"{controls}; got shapes {low.shape} and {high.shape}."
        )
    least, most = known(low), known(high)
    is_known = least is not None and most is not None
    if is_known and not np.all((least <= most) & (least < np.inf) & (most > -np.inf)):  # type: ignore[operator]
        raise ValueError(
            f"The bounds are in the wrong order: give (low, high), with low ≤ high; got low = "
            f"{least} and high = {most}."
        )
    with jax.ensure_compile_time_eval():
        return jnp.broadcast_to(low, controls), jnp.broadcast_to(high, controls)
