"""The equation to solve, on [0, T] × R^d, with z = σᵀ∇u:

u_t + ½ tr(σσᵀ Hess u) + μ·∇u + f(t, x, u, z) = 0,    u(T, x) = g(x)
"""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..arguments.checks import (
    checked_coefficient,
    checked_dates,
    checked_forward,
    checked_function,
    checked_horizon,
    checked_noise_dimension,
    checked_point,
)
from ..arguments.signatures import ARGUMENTS, signature, specimens
from ..dynamics.diffusion import Augmented, Constant, Dynamics, Euler, Exact, Heun, OwnStep, State
from ..dynamics.events import Events
from ..dynamics.jumps import Jumps
from ..dynamics.positive import Positive
from ..dynamics.walls import Absorbing, Boundary, Reflecting
from ..inputs import count
from ..markets.forward import ForwardModel, Sigma
from ..runtime.forms import by_form
from ..tracing.analysis import reads, takes_roots
from .control.hamiltonian import Control
from .gradient_driver import checked_driver

# The functions that a problem holds inside another of its arguments.
_OWNERS = {
    **dict.fromkeys(("inside", "value", "flux"), "boundary"),
    **dict.fromkeys(("pay", "ends", "move"), "events"),
    **dict.fromkeys(("rate", "land", "term"), "jumps"),
}
Module = TypeVar("Module", bound=eqx.Module)
_ADDED = "auxiliary", "control"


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
        boundary: `Absorbing` or `Reflecting` walls. The default is all of R^d.
        events: `Events`: payments, early ends and moves of the state at given dates.
        jumps: `Jumps` of the state at random times.
        equations: the number m of equations in a system. g and f then return `(m,)`, and f takes
            y of shape `(m,)` and z of shape `(m, q)`.

    The problem holds what its functions compute now. A later change to a global, an attribute or an
    array that they read does not auxiliary it, nor its copies: make a new problem.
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
    boundary: Boundary | None
    events: Events | None
    jumps: Jumps | None
    q: int = eqx.field(static=True)
    equations: int | None = eqx.field(static=True)
    # Only the solver adds these.
    auxiliary: State | None = None  # the scale of the auxiliary noises: see that module
    control: Control | None = None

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
        boundary: Absorbing | Reflecting | None = None,
        events: Events | None = None,
        jumps: Jumps | None = None,
        equations: int | None = None,
    ) -> None:
        self.equations = m = None if equations is None else count("equations", equations, 1)
        if m is not None and obstacle is not None:
            raise ValueError(
                "A system cannot take an obstacle: its components share their paths, which "
                "cannot stop for one and go on for another. Put a penalty into f in its place, "
                "such as 100 * jnp.maximum(h - y, 0)."
            )
        self.x0 = checked_point(x0)
        self.T = checked_horizon(T, self.x0)
        self.exercise_times = checked_dates(exercise_times, obstacle, self.T)
        if forward is None:
            self.forward = None
            self.mu = checked_coefficient("mu", 0.0 if mu is None else mu, self.x0)
            self.sigma = checked_coefficient("sigma", 1.0 if sigma is None else sigma, self.x0)
            self.q = checked_noise_dimension(self.mu, self.sigma, self.x0)
        elif mu is not None or sigma is not None or step is not None:
            raise ValueError("forward= replaces mu=, sigma= and step=: give one or the others.")
        else:
            self.mu = self.sigma = None
            self.forward = checked_forward(forward, self.x0)
            self.q = forward.noises(self.x0.size)
        self.auxiliary = self.control = None
        self.g = checked_function("g", g, self.x0, self.q, m)
        self.obstacle = checked_function("obstacle", obstacle, self.x0, self.q)
        self.step = checked_function("step", step, self.x0, self.q)
        self.f = checked_driver(f, self.x0, self.q, m)
        self.boundary, self.events, self.jumps = checked_incidents(
            boundary, events, jumps, self.x0, self.T, m
        )

    @property
    def d(self) -> int:
        """The dimension of x."""
        return self.x0.shape[-1]

    @property
    def driving(self) -> np.ndarray:
        """Which of the q noises drive the paths. The others are auxiliary."""
        return np.arange(self.q) < self.q - (0 if self.auxiliary is None else self.d)

    def replace(self, **changes: Any) -> "Problem":
        """A copy with some arguments changed, checked like a new problem.

        The other functions stay as they were held, unless d, q or the precision changes.
        """
        names = {field.name for field in dataclasses.fields(self)} - {"q", *_ADDED}
        return Problem(**{name: getattr(self, name) for name in names} | changes)

    def drift(self, t: Scalar, x: State) -> State:
        """μ(t, x)."""
        return _as_stated(self).drift(t, x)

    def diffuse(self, t: Scalar, x: State, dw: Float[Array, " q"]) -> State:
        """σ(t, x)·dw."""
        return _as_stated(self).diffuse(t, x, dw)

    def z(self, t: Scalar, x: State, gradient: State) -> Float[Array, " q"]:
        """σ(t, x)ᵀ·gradient."""
        return _as_stated(self).z(t, x, gradient)

    def advance(self, t: Scalar, x: State, dt: Scalar, dw: Float[Array, " q"]) -> State:
        """One forward step: exact, the user's, or else Euler's."""
        return _as_stated(self).advance(t, x, dt, dw)


def checked_incidents(
    boundary: Any, events: Any, jumps: Any, x0: State, T: Scalar, equations: int | None = None
) -> tuple[Boundary | None, Events | None, Jumps | None]:
    """These three, as a problem holds them."""
    return (
        _checked_part("boundary", boundary, (Absorbing, Reflecting), x0, equations),
        _checked_part("events", events, (Events,), x0, T, equations),
        _checked_part("jumps", jumps, (Jumps,), x0, equations),
    )


def _checked_part(name: str, part: Any, kinds: tuple[type, ...], *start: Any) -> Any:
    if part is not None and not isinstance(part, kinds):
        wanted = " or ".join(f"{kind.__name__}(...)" for kind in kinds)
        raise TypeError(f"{name} must be {wanted}; got {part!r:.80}.")
    return None if part is None else part.checked(*start)  # type: ignore[attr-defined]


def _as_stated(problem: Problem) -> Dynamics:
    return _with_auxiliary(problem, _driven_dynamics(problem))


def _driven_dynamics(problem: Problem) -> Dynamics:
    q = int(problem.driving.sum())
    if problem.forward is not None:
        return Exact(q, problem.forward)
    if problem.step is not None:
        return OwnStep(q, problem.mu, problem.sigma, problem.step)
    return Euler(q, problem.mu, problem.sigma)


def _with_auxiliary(problem: Problem, dynamics: Dynamics) -> Dynamics:
    return (
        dynamics if problem.auxiliary is None else Augmented(problem.q, dynamics, problem.auxiliary)
    )


def best_dynamics(problem: Problem) -> Dynamics:
    stated = _driven_dynamics(problem)
    if type(stated) is not Euler:
        return stated
    if (kind := _best_kind(problem)) is Positive:
        return Positive(stated.q, problem.mu, problem.sigma, problem.x0, problem.T)
    return kind(stated.q, problem.mu, problem.sigma)


@by_form
def _best_kind(problem: Problem) -> type:
    stated = _driven_dynamics(problem)
    t, x, dw = specimens(problem.x0, stated.q, "t", "x", "dw")
    by_t, by_x, _ = reads(lambda *args: stated.diffuse(*args), t, x, dw)
    if by_x and takes_roots(lambda *args: stated.diffuse(*args), t, x, dw):
        return Positive
    if by_t or by_x:
        return Euler
    return Heun if any(reads(problem.drift, t, x)) else Constant


def dynamics_of(problem: Problem) -> Dynamics:
    """The transition of the highest order that the problem allows."""
    return _with_auxiliary(problem, best_dynamics(problem))


def driving_part(problem: Problem, rows: Array) -> Array:
    """These, with zeros along the auxiliary noises."""
    return rows if problem.auxiliary is None else jnp.where(problem.driving, rows, 0.0)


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


def argument(problem: Problem, name: str) -> Any:
    """The one of this name, wherever the problem holds it; or None."""
    return getattr(getattr(problem, _OWNERS[name]) if name in _OWNERS else problem, name, None)


def functions_of(problem: Problem) -> dict[str, Any]:
    """The arguments that are functions, by name."""
    arguments = {name: argument(problem, name) for name in ARGUMENTS}
    return {name: fn for name, fn in arguments.items() if callable(fn)}


def blank_problem(**fields: Any) -> Problem:
    """One with these fields, unchecked, and with None for the others."""
    blank = dict.fromkeys(field.name for field in dataclasses.fields(Problem))
    return altered(object.__new__(Problem), **blank | fields)


def altered(problem: Module, **fields: Any) -> Module:
    """A copy with these fields as given, unchecked. Equinox would never free a `copy.copy`."""
    changed = object.__new__(type(problem))
    vars(changed).update(vars(problem), **fields)
    return changed


def without(problem: Problem, *names: str) -> Problem:
    """A copy in which these fields are None."""
    return altered(problem, **dict.fromkeys(names))


def lowered(problem: Problem) -> Problem:
    """The same problem with every function traced, so that all its leaves are numbers."""
    functions = functions_of(problem)
    noises = dict.fromkeys(functions, int(problem.driving.sum())) | {"f": problem.q}
    programs = [
        signature(name, problem.x0, noises[name], problem.equations).traced(fn)
        for name, fn in functions.items()
    ]
    return eqx.tree_at(lambda p: [argument(p, name) for name in functions], problem, programs)
