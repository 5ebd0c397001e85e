"""The equation to solve, on [0, T] × R^d, with z = σᵀ∇u:

u_t + ½ tr(σσᵀ Hess u) + μ·∇u + f(t, x, u, z) = 0,    u(T, x) = g(x)
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..inputs import real_array, require
from .forward import ForwardModel, LowRank, Sigma, apply, noise_dimension
from .functions import ARGUMENTS, held, specimens, traced
from .tracing.analysis import reads

State = Float[Array, " d"]


class Problem(eqx.Module):
    """A semilinear parabolic PDE, and the point at which its solution is wanted.

    Args:
        f: the driver `f(t, x, y, z)`: one point in, one scalar out, with y = u and z = σᵀ∇u.
        g: the terminal value `g(x)`.
        x0: the point, of shape `(d,)`. A scalar means d = 1. Its dtype is the working precision.
        T: the terminal time.
        mu: the drift: a scalar, `(d,)`, or a function of `(t, x)`. The default is 0.
        sigma: a scalar, a diagonal `(d,)`, a matrix `(d, q)`, a `LowRank`, or a function of
            `(t, x)` that returns one of these. The default is 1.
        forward: a model with exact transitions, in place of `mu` and `sigma`.
        step: `step(t, x, dt, dw)`, your own transition for `mu` and `sigma`, in place of Euler's.
        obstacle: `h(t, x)`, a lower obstacle: the payoff of stopping early.
        exercise_times: the times in [0, T] at which the obstacle applies. The default is all.

    The problem holds what its functions compute now. A later change to a global, an attribute or an
    array that they read does not reach it, nor its copies: make a new problem.
    """

    f: Callable
    g: Callable
    x0: State
    T: Scalar
    mu: Array | Callable | None
    sigma: Sigma | Callable | None
    forward: ForwardModel | None
    step: Callable | None
    obstacle: Callable | None
    exercise_times: Float[Array, " dates"] | None
    q: int = eqx.field(static=True)

    def __init__(
        self,
        f: Callable,
        g: Callable,
        x0: Any,
        T: Any,
        mu: Any = None,
        sigma: Any = None,
        *,
        forward: ForwardModel | None = None,
        step: Callable | None = None,
        obstacle: Callable | None = None,
        exercise_times: Any = None,
    ) -> None:
        x0 = real_array("x0", x0)
        if x0.ndim > 1 or x0.size == 0:
            raise ValueError(
                f"x0 must be one point, of shape (d,); got shape {x0.shape}. "
                "For several points, use jax.vmap or solve(..., spread=)."
            )
        with jax.ensure_compile_time_eval():
            self.x0 = x0 if x0.ndim else x0[None]
        self.T = real_array("T", T, x0.dtype)
        if self.T.ndim:
            raise ValueError(f"T must be a scalar; got shape {self.T.shape}.")
        require(self.T, lambda t: t > 0, "T must be positive")
        self.exercise_times = _exercise_times(exercise_times, obstacle, self.T)
        if forward is None:
            self.forward = None
            self.mu = _coefficient("mu", 0.0 if mu is None else mu, self.x0)
            self.sigma = _coefficient("sigma", 1.0 if sigma is None else sigma, self.x0)
            self.q = _check_dynamics(self.mu, self.sigma, self.x0)
        elif mu is not None or sigma is not None or step is not None:
            raise ValueError("forward= replaces mu=, sigma= and step=: give one or the others.")
        else:
            self.mu = self.sigma = None
            self.forward = _check_forward(forward, self.x0)
            self.q = noise_dimension("correlation", forward.root, self.x0.size)
        given = {"f": f, "g": g, "obstacle": obstacle, "step": step}
        self.f, self.g, self.obstacle, self.step = (
            _function(name, fn, self.x0, self.q) for name, fn in given.items()
        )

    @property
    def d(self) -> int:
        """The dimension of x."""
        return self.x0.shape[-1]

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed, checked like a new problem.

        The other functions stay as they were held, unless d, q or the precision changes.
        """
        names = [field.name for field in dataclasses.fields(self) if field.name != "q"]
        return Problem(**{name: getattr(self, name) for name in names} | changes)

    def drift(self, t: Scalar, x: State) -> State:
        """μ(t, x)."""
        if self.forward is not None:
            return self.forward.mu(x)
        return jnp.broadcast_to(_at(self.mu, t, x).astype(x.dtype), x.shape)

    def diffuse(self, t: Scalar, x: State, dw: Float[Array, " q"]) -> State:
        """σ(t, x)·dw."""
        if self.forward is not None:
            return self.forward.scale(x) * self.forward.correlated(dw)
        return apply(_at(self.sigma, t, x), dw)

    def z(self, t: Scalar, x: State, gradient: State) -> Float[Array, " q"]:
        """σ(t, x)ᵀ·gradient."""
        _, transpose = jax.vjp(lambda dw: self.diffuse(t, x, dw), jnp.zeros(self.q, x.dtype))
        return transpose(gradient)[0]

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Float[Array, " q"]) -> State:
        """One forward step: exact, the user's, or else Euler's."""
        if self.forward is not None:
            return self.forward.step(x, dt, dw)
        if self.step is not None:
            return self.step(t, x, dt, dw).astype(x.dtype)
        return x + dt * self.drift(t, x) + self.diffuse(t, x, dw)


def driver(problem: Problem, t: Scalar, x: State, y: Scalar, z: Array) -> Scalar:
    """f, as a scalar of the working precision."""
    return jnp.asarray(problem.f(t, x, y, z)).astype(x.dtype)


def terminal(problem: Problem, x: State) -> Scalar:
    """g, as a scalar of the working precision."""
    return jnp.asarray(problem.g(x)).astype(x.dtype)


def obstacle(problem: Problem, t: Scalar, x: State) -> Scalar:
    """h, as a scalar of the working precision."""
    assert problem.obstacle is not None
    return jnp.asarray(problem.obstacle(t, x)).astype(x.dtype)


def driver_reads(problem: Problem, slope: str | None = None) -> dict[str, bool]:
    """Which of t, x, y and z the driver uses, or its derivative in the one named `slope`."""
    names, f = ARGUMENTS["f"], functools.partial(driver, problem)
    fn = f if slope is None else jax.grad(f, names.index(slope))
    used = reads(fn, *specimens(problem.x0, problem.q, *names))
    return dict(zip(names, used, strict=True))


def has_exact_paths(problem: Problem) -> bool:
    """Whether a forward step of any length has the true law."""
    if problem.forward is not None:
        return True
    shapes = specimens(problem.x0, problem.q, "t", "x", "dw")
    used = reads(lambda t, x, dw: (problem.drift(t, x), problem.diffuse(t, x, dw)), *shapes)
    return problem.step is None and not any(used[:2])


def functions_of(problem: Problem) -> dict[str, Any]:
    """The arguments that are functions, by name."""
    arguments = {name: getattr(problem, name, None) for name in ARGUMENTS}
    return {name: fn for name, fn in arguments.items() if callable(fn)}


def lowered(problem: Problem) -> Problem:
    """The same problem with every function traced, so that all its leaves are numbers."""
    functions = functions_of(problem)
    programs = [traced(name, fn, problem.x0, problem.q) for name, fn in functions.items()]
    return eqx.tree_at(lambda p: [getattr(p, name) for name in functions], problem, programs)


def _at(coefficient: Any, t: Scalar, x: State) -> Any:
    value = coefficient(t, x) if callable(coefficient) else coefficient
    return value if isinstance(value, LowRank) else jnp.asarray(value)


def _coefficient(name: str, value: Any, x0: State) -> Any:
    if callable(value):
        return held(name, value, x0, x0.size)
    return value if isinstance(value, LowRank) else real_array(name, value, x0.dtype)


def _check_dynamics(mu: Any, sigma: Any, x0: State) -> int:
    d = x0.size
    shape = getattr(traced("mu", mu, x0, d).output if callable(mu) else mu, "shape", None)
    if shape not in ((), (d,)):
        raise ValueError(f"mu must be a scalar or have the shape ({d},) of x0; got shape {shape}.")
    sigma = traced("sigma", sigma, x0, d).output if callable(sigma) else sigma
    return noise_dimension("sigma", sigma, d)


def _check_forward(forward: Any, x0: State) -> ForwardModel:
    if not isinstance(forward, ForwardModel):
        raise TypeError(
            f"forward must be a GeometricBrownian or an OrnsteinUhlenbeck; got {forward!r:.80}. "
            "For a transition of your own, use step=."
        )
    for field in dataclasses.fields(forward):
        value = getattr(forward, field.name)
        if field.name != "root" and value.shape not in ((), x0.shape):
            raise ValueError(
                f"{field.name} must be a scalar or have the shape {x0.shape} of x0; "
                f"got shape {value.shape}."
            )
    with jax.ensure_compile_time_eval():
        return jax.tree.map(lambda leaf: leaf.astype(x0.dtype), forward)


def _function(name: str, fn: Any, x0: State, q: int) -> Any:
    if fn is None and name not in ("f", "g"):
        return None
    fn, expected = held(name, fn, x0, q), x0.shape if name == "step" else ()
    output = traced(name, fn, x0, q).output
    if getattr(output, "shape", None) != expected or output.dtype.kind == "c":
        wanted = f"the next state, of shape {expected}" if expected else "one real scalar"
        raise ValueError(
            f"{name} must return {wanted}; got {output}. It sees one point at a time, and x "
            "and z are vectors even when d = 1: reduce them, as in x[0] or jnp.sum(z)."
        )
    return fn


def _exercise_times(times: Any, obstacle: Callable | None, T: Scalar) -> Array | None:
    if times is None:
        return None
    if obstacle is None:
        raise ValueError("exercise_times needs an obstacle: pass obstacle=h, with h(t, x).")
    times = real_array("exercise_times", times, T.dtype)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"exercise_times must be a list of times; got shape {times.shape}.")
    require(times, lambda t: np.diff(t) > 0, "exercise_times must increase")
    require(times, lambda t: t >= 0, "exercise_times must not be negative")
    with jax.ensure_compile_time_eval():
        require(times[-1] / T, lambda r: r <= 1 + 1e-6, "exercise_times / T must not exceed 1")
    return times
