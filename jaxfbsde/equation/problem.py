"""The equation to solve, on [0, T] × R^d, with z = σᵀ∇u:

u_t + ½ tr(σσᵀ Hess u) + μ·∇u + f(t, x, u, z) = 0,    u(T, x) = g(x)
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Scalar

from ..inputs import count, is_traced
from ..runtime.arrays import xp
from ..runtime.forms import by_form
from .checks import (
    checked_coefficient,
    checked_dates,
    checked_forward,
    checked_function,
    checked_horizon,
    checked_noise_dimension,
    checked_point,
)
from .control.hamiltonian import Control
from .dynamics import Constant, Dynamics, Euler, Exact, Heun, OwnStep, State, Steered
from .events import SAME_DATE, Events
from .forward import ForwardModel, Sigma
from .functions import ARGUMENTS, signature, specimens
from .gradient_driver import checked_driver
from .jumps import Jumps, Source
from .merton import Merton, MertonJumps
from .positive import Positive
from .tracing.analysis import branches, may_jump, reads, takes_roots
from .tracing.snapshot import Traced
from .walls import Absorbing, Boundary, Reflecting

# The functions that a problem holds inside another of its arguments.
_OWNERS = {
    **dict.fromkeys(("inside", "value", "flux"), "boundary"),
    **dict.fromkeys(("pay", "ends", "move"), "events"),
    **dict.fromkeys(("rate", "land", "term"), "jumps"),
}
Module = TypeVar("Module", bound=eqx.Module)
_ADDED = "reach", "control", "system"


class System(eqx.Module):
    """The functions that couple the components of a system: see `system`."""

    f: Traced
    g: Traced
    term: Traced | None

    @property
    def size(self) -> int:
        """The number m of equations."""
        return self.g.output.size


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
    boundary: Boundary | None
    events: Events | None
    jumps: Jumps | None
    q: int = eqx.field(static=True)
    equations: int | None = eqx.field(static=True)
    # Only the solver adds these.
    reach: State | None = None  # of the silent noises: see `steering`
    control: Control | None = None
    system: System | None = None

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
        self.reach = self.control = self.system = None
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
    def audible(self) -> np.ndarray:
        """Which of the q noises are not silent."""
        return np.arange(self.q) < self.q - (0 if self.reach is None else self.d)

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
    return _with_silence(problem, _audible_dynamics(problem))


def _audible_dynamics(problem: Problem) -> Dynamics:
    q = int(problem.audible.sum())
    if problem.forward is not None:
        return Exact(q, problem.forward)
    if problem.step is not None:
        return OwnStep(q, problem.mu, problem.sigma, problem.step)
    return Euler(q, problem.mu, problem.sigma)


def _with_silence(problem: Problem, dynamics: Dynamics) -> Dynamics:
    return dynamics if problem.reach is None else Steered(problem.q, dynamics, problem.reach)


def _best_dynamics(problem: Problem) -> Dynamics:
    stated = _audible_dynamics(problem)
    if type(stated) is not Euler:
        return stated
    if (kind := _best_kind(problem)) is Positive:
        return Positive(stated.q, problem.mu, problem.sigma, problem.x0, problem.T)
    return kind(stated.q, problem.mu, problem.sigma)


@by_form
def _best_kind(problem: Problem) -> type:
    stated = _audible_dynamics(problem)
    t, x, dw = specimens(problem.x0, stated.q, "t", "x", "dw")
    by_t, by_x, _ = reads(lambda *args: stated.diffuse(*args), t, x, dw)
    if by_x and takes_roots(lambda *args: stated.diffuse(*args), t, x, dw):
        return Positive
    if by_t or by_x:
        return Euler
    return Heun if any(reads(problem.drift, t, x)) else Constant


def dynamics_of(problem: Problem) -> Dynamics:
    """The transition of the highest order that the problem allows."""
    return _with_silence(problem, _best_dynamics(problem))


def heard(problem: Problem, rows: Array) -> Array:
    """These, with zeros along the silent noises."""
    return rows if problem.reach is None else xp.where(problem.audible, rows, 0.0)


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


@by_form
def driver_reads(problem: Problem, slope: str | None = None) -> dict[str, bool]:
    """Which of t, x, y and z the driver uses, or its derivative in the one named `slope`."""
    names, f = ARGUMENTS["f"], functools.partial(driver, problem)
    shapes, derivative = specimens(problem.x0, problem.q, *names), jax.grad
    if (system := problem.system) is not None:
        f, shapes, derivative = system.f.__call__, system.f.shapes, jax.jacrev  # type: ignore[assignment]
    used = reads(f if slope is None else derivative(f, names.index(slope)), *shapes)
    return dict(zip(names, used, strict=True))


def driver_may_jump(problem: Problem) -> bool:
    """As `may_jump`. The search for a control compares numbers, but its optimum is continuous."""
    control = problem.control
    parts = [problem.f] if control is None else [control.running, control.mu, control.discount]
    return any(may_jump(part) for part in parts if isinstance(part, Traced))


def source(problem: Problem, t: Scalar, x: State, y: Scalar) -> Scalar:
    """f at a z of zero; or the running cost of a typical control, which takes no search."""
    if (control := problem.control) is not None:
        return control.cost(t, x, control.box.centre) - control.decay(t, x, y)
    if (system := problem.system) is not None:  # one call then serves all the components
        flat, number = jnp.zeros((system.size, problem.q), x.dtype), jax.tree.leaves(problem.g)[0]
        return system.f(t, x, system.g(problem.x0), flat)[number].astype(x.dtype)
    return driver(problem, t, x, y, jnp.zeros(problem.q, x.dtype))


def value_shape(problem: Problem) -> tuple[int, ...]:
    """That of u."""
    return () if problem.system is None else (problem.system.size,)


def has_exact_paths(problem: Problem) -> bool:
    """Whether a forward step of any length has the true law."""
    if problem.forward is not None:
        return problem.forward.is_exact
    return isinstance(_best_dynamics(problem), Constant)


def root_coordinates(problem: Problem) -> Array:
    """Those whose noise dies out at zero, as √x does."""
    dynamics = _best_dynamics(problem)
    return dynamics.roots() if isinstance(dynamics, Positive) else jnp.zeros(problem.d, bool)


@by_form
def has_normal_paths(problem: Problem) -> bool:
    """Whether X is visibly Gaussian: each step is affine in the state and the noise."""
    arguments = specimens(problem.x0, problem.q, *ARGUMENTS["step"])
    slopes = jax.grad(lambda *args: jnp.sum(problem.advance(*args)), (1, 3))
    return not (has_rough_paths(problem) or any(reads(slopes, *arguments)[1::2]))


@by_form
def has_rough_paths(problem: Problem) -> bool:
    """Whether the step has a jump or a kink, as at a barrier, a running maximum or √x⁺."""
    if problem.forward is not None:
        return False
    arguments = specimens(problem.x0, problem.q, *ARGUMENTS["step"])
    return branches(jax.grad(lambda *args: jnp.sum(problem.advance(*args)), 1), *arguments)


def jump_sources(problem: Problem) -> list[Source]:
    """Those of the forward model, and then the user's own."""
    built_in = [MertonJumps(problem.forward)] if isinstance(problem.forward, Merton) else []
    return [*built_in, *([] if problem.jumps is None else [problem.jumps])]


def incidents(problem: Problem) -> list[str]:
    """Which of these the problem has: a boundary, events, jumps."""
    found = {"a boundary": problem.boundary, "events": problem.events}
    return [name for name, part in found.items() if part is not None] + (
        ["jumps"] if jump_sources(problem) else []
    )


def has_controlled_noise(problem: Problem) -> bool:
    """Whether σ reads a control, so that each path must hold its own."""
    return problem.control is not None and problem.control.form.moves_noise


def has_layer(problem: Problem) -> bool:
    """As in `Boundary`."""
    return problem.boundary is not None and problem.boundary.has_layer


def named_dates(problem: Problem) -> dict[str, Array]:
    """The lists of dates that it has, by what a message calls them."""
    events = getattr(problem.events, "times", None)
    named = {"the exercise_times": problem.exercise_times, "the dates of the events": events}
    return {name: dates for name, dates in named.items() if dates is not None}


def dates_of(problem: Problem) -> Array | None:
    """All that a grid must hit, in order. A date of both kinds is there twice."""
    lists = list(named_dates(problem).values())
    return xp.sort(xp.concatenate(lists)) if len(lists) > 1 else next(iter(lists), None)


def fewest_steps(problem: Problem) -> int:
    """How many it takes to hit all the dates, or 0 if there are none."""
    lists = list(named_dates(problem).values())
    if not lists or is_traced((lists, problem.T)):
        return max(map(len, lists), default=0)
    dates = np.sort(np.concatenate([*lists, [0, problem.T]]))
    return int(np.sum(np.diff(dates) > SAME_DATE * dates[1:]))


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
    """A copy for a kernel that reads none of these, so that other problems can share it."""
    return altered(problem, **dict.fromkeys(names))


def undriven(problem: Problem) -> Problem:
    """One without f."""
    return without(problem, "f")


def lowered(problem: Problem) -> Problem:
    """The same problem with every function traced, so that all its leaves are numbers."""
    functions = functions_of(problem)
    noises = dict.fromkeys(functions, int(problem.audible.sum())) | {"f": problem.q}
    programs = [
        signature(name, problem.x0, noises[name], problem.equations).traced(fn)
        for name, fn in functions.items()
    ]
    return eqx.tree_at(lambda p: [argument(p, name) for name in functions], problem, programs)
