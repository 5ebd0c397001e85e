"""What a scheme asks of a problem: what its functions read, how its paths move, and its dates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..inputs import is_traced
from ..runtime.arrays import xp
from ..runtime.forms import by_form
from .dynamics import Constant
from .events import SAME_DATE
from .functions import ARGUMENTS, specimens
from .jumps import Source
from .merton import Merton, MertonJumps
from .positive import Positive
from .problem import Problem, best_dynamics, driver
from .tracing.analysis import branches, may_jump, reads
from .tracing.snapshot import Traced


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


def value_shape(problem: Problem) -> tuple[int, ...]:
    """That of u."""
    return () if problem.system is None else (problem.system.size,)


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
    return xp.sort(xp.concatenate(lists)) if len(lists) > 1 else next(iter(lists), None)


def fewest_steps(problem: Problem) -> int:
    """How many it takes to hit all the dates, or 0 if there are none."""
    lists = list(named_dates(problem).values())
    if not lists or is_traced((lists, problem.T)):
        return max(map(len, lists), default=0)
    dates = np.sort(np.concatenate([*lists, [0, problem.T]]))
    return int(np.sum(np.diff(dates) > SAME_DATE * dates[1:]))
