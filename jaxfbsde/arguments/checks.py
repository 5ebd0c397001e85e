"""The checks on a `Problem`'s arguments. Each returns its argument as the problem holds it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Scalar

from ..dynamics.diffusion import State
from ..inputs import known, real_array, require
from ..markets.forward import ForwardModel, LowRank, noise_dimension
from .signatures import ARGUMENTS, Signature, held, signature, traced

_SCALAR = "one real scalar"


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
    mu, sigma = (
        traced(name, given, x0, x0.size).output if callable(given) else given
        for name, given in (("mu", mu), ("sigma", sigma))
    )
    return checked_shapes(mu, sigma, x0.size)


def checked_shapes(mu: Any, sigma: Any, d: int) -> int:
    """The same, from their values."""
    if (shape := getattr(mu, "shape", None)) not in ((), (d,)):
        raise ValueError(f"mu must be a scalar or have the shape ({d},) of x0; got shape {shape}.")
    return noise_dimension("sigma", sigma, d)


def checked_forward(forward: Any, x0: State) -> ForwardModel:
    """A model with a step of its own, in the precision of x0."""
    if not isinstance(forward, ForwardModel):
        raise TypeError(
            "forward must be a GeometricBrownian, OrnsteinUhlenbeck, CoxIngersollRoss, Heston or "
            f"Merton; got {forward!r:.80}. For a transition of your own, use step=."
        )
    return forward.fitted_to(x0)


def checked_function(name: str, fn: Any, x0: State, q: int, equations: int | None = None) -> Any:
    """f, g, the obstacle, the step or the term of the jumps. The last three may be None."""
    if fn is None and name not in ("f", "g"):
        return None
    if name == "step":
        return checked_state(name, fn, x0, q)
    if equations is None:
        return checked_output(name, fn, x0, q=q)
    wanted = f"a real vector of shape ({equations},), since equations={equations}"
    expected = signature(name, x0, q, equations)
    return checked_result(expected, fn, lambda output: output.shape == (equations,), wanted)


def _is_scalar(output: Any) -> bool:
    return output.shape == ()


def checked_output(
    name: str,
    fn: Any,
    x0: State,
    suits: Callable[[Any], bool] = _is_scalar,
    wanted: str = _SCALAR,
    q: int = 0,
) -> Any:
    """A function, if the shape of what it returns suits."""
    return checked_result(signature(name, x0, q), fn, suits, wanted)


def checked_result(
    expected: Signature, fn: Any, suits: Callable[[Any], bool] = _is_scalar, wanted: str = _SCALAR
) -> Any:
    """The same, for any signature."""
    fn = expected.held(fn)
    output = expected.traced(fn).output
    if hasattr(output, "shape") and output.dtype.kind != "c" and suits(output):
        return fn
    vectors = "x and a" if "a" in expected.arguments else "x and z"
    hint = f"It sees one point at a time, and {vectors} are vectors even when d = 1: "
    hint += "reduce them, as in x[0] or jnp.sum(x)."
    if isinstance(output, tuple | list):
        hint = "Join the parts into one array, with jnp.stack."
    elif wanted == _SCALAR and expected.name in ("f", "g"):
        hint += " For a system, pass equations=."
    raise ValueError(f"{expected.name} must return {wanted}; got {output}. {hint}")


def checked_state(name: str, fn: Any, x0: State, q: int = 0) -> Any:
    """A function that returns a state."""
    wanted = f"the next state, of shape {x0.shape}"
    return checked_output(name, fn, x0, lambda output: output.shape == x0.shape, wanted, q)


def checked_amount(name: str, value: Any, x0: State, equations: int | None = None) -> Any:
    """A number, or a function of (t, x) that gives one. A system may have one for each equation."""
    shapes, each = [(), (equations,)], f" or {equations} of them" if equations else ""
    if callable(value):
        return checked_output(name, value, x0, lambda found: found.shape in shapes, _SCALAR + each)
    number = real_array(name, value, x0.dtype)
    if number.shape not in shapes:
        raise ValueError(
            f"{name} must be one number{each}, or a function {name}(t, x); got shape "
            f"{number.shape}."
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
