"""One backward step, in the paper's order: X is given, a regression finds Z, Newton finds Y."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from jaxtyping import Array, Float, Int, Scalar

from ..equation.control.holding import holding
from ..equation.problem import Problem
from ..runtime.arrays import xp
from ..runtime.execution import full_precision
from ..runtime.kernels import each
from .newton import newton_y
from .paths import Step
from .status import Status, first_failure, unless


class Expectation(NamedTuple):
    """What is known of each particle before the implicit solve y = mean + weight·f(t, x, y, z)."""

    x: Float[Array, "M d"]
    mean: Float[Array, " M"]
    z: Float[Array, "M q"]
    weight: Float[Array, " M"]
    guess: Float[Array, " M"]
    status: Int[Array, ""]
    extra: Any = None
    control: Float[Array, "M k"] | None = None  # that each holds, if f depends on one


class StepInfo(NamedTuple):
    """Averages over the particles at one time, and whatever else the scheme keeps."""

    y_mean: Scalar
    z_squared: Scalar
    newton_iterations: Scalar
    status: Int[Array, ""]
    kept: Any


class Recursion(Protocol):
    """The two ends of a step, which each scheme supplies."""

    def expect(self, problem: Problem, state: Any, step: Step) -> Expectation:
        """Z, and the conditional expectation of the explicit part of the step."""
        ...

    def update(
        self, problem: Problem, state: Any, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Any, Any]:
        """The state at time t, and what to keep from this step."""
        ...


@full_precision()
def backward_step(
    problem: Problem, scheme: Recursion, state: Any, step: Step
) -> tuple[Any, StepInfo]:
    """Take a scheme's state from t + dt back to t. This is the body of the `lax.scan` over time.

    For `EnsembleMean` the state is the vector of the particles' Y.
    """
    known = scheme.expect(problem, state, step)
    rows = known.x, known.mean, known.z, known.weight, known.guess
    if known.control is None:
        f = problem.f if problem.system is None else problem.system.f
        y, newton = each(_implicit, (f, step.t), *rows)
    else:
        y, newton = each(_implicit_under, (problem, step.t), known.control, *rows)
    state, kept = scheme.update(problem, state, step, known, y)
    status = first_failure(
        known.status,
        unless(xp.isfinite(y), Status.NONFINITE_F),
        unless(newton.converged, Status.NEWTON_DIVERGED),
    )
    z_squared = xp.mean(xp.sum(known.z**2, axis=-1))
    return state, StepInfo(xp.mean(y), z_squared, xp.max(newton.iterations), status, kept)


def _implicit(
    f: Callable, t: Scalar, x: Array, mean: Scalar, z: Array, weight: Scalar, guess: Scalar
) -> tuple:
    return newton_y(f, t, x, mean, z, weight, guess=guess)


def _implicit_under(problem: Problem, t: Scalar, a: Array, *rest: Array) -> tuple:
    return _implicit(holding(problem, a).f, t, *rest)


def sweep_status(codes: Int[Array, " N"]) -> Int[Array, ""]:
    """The failure that a backward sweep met first, which is the latest in time."""
    return codes[::-1][xp.argmax(codes[::-1] != 0)]
