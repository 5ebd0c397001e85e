"""The checks on a `Problem`'s arguments. Each returns its argument as the problem holds it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Scalar

from ..inputs import known, real_array, require
from .dynamics import State
from .forward import ForwardModel, LowRank, noise_dimension
from .functions import ARGUMENTS, held, traced


def checked_point(x0: Any) -> State:
    """x0, as a vector."""
    x0 = real_array("x0", x0)
    if x0.ndim > 1 or x0.size == 0:
        raise ValueError(
            f"x0 must be one point, of shape (d,); got shape {x0.shape}. "
            "For several points, use jax.vmap or solve(..., spread=)."
        )
    with jax.ensure_compile_time_eval():
        return x0 if x0.ndim else x0[None]


def checked_horizon(T: Any, x0: State) -> Scalar:
    """T, in the precision of x0."""
    T = real_array("T", T, x0.dtype)
    if T.ndim:
        raise ValueError(f"T must be a scalar; got shape {T.shape}.")
    require(T, lambda t: t > 0, "T must be positive")
    return T


def checked_coefficient(name: str, value: Any, x0: State) -> Any:
    """μ or σ: a function, an array or a `LowRank`."""
    if callable(value):
        return held(name, value, x0, x0.size)
    return value if isinstance(value, LowRank) else real_array(name, value, x0.dtype)


def checked_noise_dimension(mu: Any, sigma: Any, x0: State) -> int:
    """The number q of Brownian motions, if μ and σ have shapes that suit x0."""
    d = x0.size
    shape = getattr(traced("mu", mu, x0, d).output if callable(mu) else mu, "shape", None)
    if shape not in ((), (d,)):
        raise ValueError(f"mu must be a scalar or have the shape ({d},) of x0; got shape {shape}.")
    sigma = traced("sigma", sigma, x0, d).output if callable(sigma) else sigma
    return noise_dimension("sigma", sigma, d)


def checked_forward(forward: Any, x0: State) -> ForwardModel:
    """A model with a step of its own, in the precision of x0."""
    if not isinstance(forward, ForwardModel):
        raise TypeError(
            "forward must be a GeometricBrownian, OrnsteinUhlenbeck, CoxIngersollRoss, Heston or "
            f"Merton; got {forward!r:.80}. For a transition of your own, use step=."
        )
    return forward.fitted_to(x0)


def checked_function(name: str, fn: Any, x0: State, q: int) -> Any:
    """f, g, the obstacle or the step. The last two may be None."""
    if fn is None and name not in ("f", "g"):
        return None
    return checked_state(name, fn, x0, q) if name == "step" else checked_output(name, fn, x0, q=q)


def checked_output(
    name: str,
    fn: Any,
    x0: State,
    suits: Callable[[Any], bool] = lambda output: output.shape == (),
    wanted: str = "one real scalar",
    q: int = 0,
) -> Any:
    """A function, if the shape of what it returns suits."""
    fn = held(name, fn, x0, q)
    output = traced(name, fn, x0, q).output
    if not hasattr(output, "shape") or output.dtype.kind == "c" or not suits(output):
        raise ValueError(
            f"{name} must return {wanted}; got {output}. It sees one point at a time, and x "
            "and z are vectors even when d = 1: reduce them, as in x[0] or jnp.sum(z)."
        )
    return fn


def checked_state(name: str, fn: Any, x0: State, q: int = 0) -> Any:
    """A function that returns a state."""
    wanted = f"the next state, of shape {x0.shape}"
    return checked_output(name, fn, x0, lambda output: output.shape == x0.shape, wanted, q)


def checked_amount(name: str, value: Any, x0: State) -> Any:
    """A number, or a function of (t, x) that returns one."""
    if callable(value):
        return checked_output(name, value, x0)
    number = real_array(name, value, x0.dtype)
    if number.ndim:
        raise ValueError(
            f"{name} must be one number, or a function {name}(t, x); got shape {number.shape}."
        )
    return number


def value_at_start(name: str, fn: Callable, x0: State) -> Any:
    """That of a function of x or of (t, x), which is traced only if it has to be."""
    now = [np.zeros((), x0.dtype)] * (len(ARGUMENTS[name]) - 1)
    with jax.ensure_compile_time_eval():
        return jax.lax.stop_gradient(traced(name, fn, x0, 0)(*now, x0))


def checked_dates(times: Any, obstacle: Callable | None, T: Scalar) -> Array | None:
    """The exercise times."""
    if times is None:
        return None
    if obstacle is None:
        raise ValueError("exercise_times needs an obstacle: pass obstacle=h, with h(t, x).")
    return checked_times("exercise_times", times, T)


def checked_times(name: str, times: Any, T: Scalar) -> Array:
    """Dates that increase within [0, T]."""
    times = real_array(name, times, T.dtype)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"{name} must be a list of times; got shape {times.shape}.")
    require(times, lambda t: np.diff(t) > 0, f"{name} must increase")
    require(times, lambda t: t >= 0, f"{name} must not be negative")
    if (end := known(T)) is not None:
        require(times, lambda t: t <= end * (1 + 1e-6), f"{name} must not exceed T = {end:g}")
    return times
