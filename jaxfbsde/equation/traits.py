"""What a scheme asks of a problem: what its functions read, how its paths move, and its dates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..arguments.signatures import ARGUMENTS, signature, specimens
from ..dynamics.diffusion import Constant
from ..dynamics.events import SAME_DATE
from ..dynamics.jumps import MertonJumps, Source
from ..dynamics.positive import Positive
from ..inputs import is_traced
from ..markets.merton import Merton
from ..runtime.forms import by_form
from ..tracing.analysis import branches, may_jump, reads, stops_gradients
from ..tracing.snapshot import Traced
from .problem import Problem, best_dynamics, driver, functions_of


@by_form
def driver_reads(problem: Problem, slope: str | None = None) -> dict[str, bool]:
    """Which of t, x, y and z the driver uses, or its derivative in the one named `slope`."""
    _, names, shapes = signature("f", problem.x0, problem.q, problem.equations)
    f = functools.partial(driver, problem)
    used = reads(f if slope is None else jax.jacrev(f, names.index(slope)), *shapes)
    return dict(zip(names, used, strict=True))


def driver_may_jump(problem: Problem) -> bool:
    """As `may_jump`. The search for a control compares numbers, but its optimum is continuous."""
    control = problem.control
    parts = [problem.f] if control is None else [control.running, control.mu, control.discount]
    return any(may_jump(part) for part in parts if isinstance(part, Traced))


def value_shape(problem: Problem) -> tuple[int, ...]:
    """That of u."""
    return () if problem.equations is None else (problem.equations,)


def has_exact_paths(problem: Problem) -> bool:
    """Whether a forward step of any length has the true law."""
    if problem.forward is not None:
        return problem.forward.may_leap
    return isinstance(best_dynamics(problem), Constant)


def root_coordinates(problem: Problem) -> Array:
    """Those whose noise dies out at zero, as √x does."""
    dynamics = best_dynamics(problem)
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
    return branches(
        jax.value_and_grad(lambda *args: jnp.sum(problem.advance(*args)), 1), *arguments, on=(1, 3)
    )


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
    return jnp.sort(jnp.concatenate(lists)) if len(lists) > 1 else next(iter(lists), None)


def fewest_steps(problem: Problem) -> int:
    """How many it takes to hit all the dates, or 0 if there are none."""
    lists = list(named_dates(problem).values())
    if not lists or is_traced((lists, problem.T)):
        return max(map(len, lists), default=0)
    dates = np.sort(np.concatenate([*lists, [0, problem.T]]))
    return int(np.sum(np.diff(dates) > SAME_DATE * dates[1:]))


def has_jump_term(problem: Problem) -> bool:
    """Whether the jumps have a `term`."""
    return problem.jumps is not None and problem.jumps.term is not None


@by_form
def has_linear_driver(problem: Problem) -> bool:
    """Whether f is visibly linear in y and z."""
    f = functions_of(problem)["f"]
    if not any(driver_reads(problem)[name] for name in "yz"):
        return True
    bends = any(driver_reads(problem, slope)[name] for slope in "yz" for name in "yz")
    if bends or not isinstance(f, Traced):
        return False
    return not (branches(f.__call__, *f.shapes, on=(2, 3)) or stops_gradients(f))


def is_linear(problem: Problem) -> bool:
    """Whether the equation is, so that the fresh paths leave no bias to probe."""
    is_plain = not has_jump_term(problem) and not has_controlled_noise(problem)
    return is_plain and has_linear_driver(problem)


def is_steered(problem: Problem) -> bool:
    """Whether the drift ∂f/∂z depends on u."""
    return any(driver_reads(problem, "z")[name] for name in "yz")


def is_convective(problem: Problem) -> bool:
    """Whether it depends on y, so that u carries itself, as in Burgers' equation."""
    return driver_reads(problem, "z")["y"]
