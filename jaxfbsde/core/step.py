"""One backward step, in the paper's order: X is given, a regression finds Z, Newton finds Y."""

import functools
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Scalar

from ..dynamics.diffusion import State
from ..equation.control.holding import holding
from ..equation.problem import Problem
from ..equation.system import drivers
from ..runtime.execution import full_precision
from ..status import Status, first_failure, unless
from .newton import newton_y
from .paths import Step


class Expectation(NamedTuple):
    """What is known of each particle before the implicit solve y = mean + weight·f(t, x, y, z)."""

    x: Float[Array, "M d"]
    mean: Float[Array, "M *m"]
    z: Float[Array, "M *m q"]
    weight: Float[Array, " M"]
    guess: Float[Array, "M *m"]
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

    def implicit(
        x: State, mean: Array, z: Array, weight: Scalar, guess: Array, control: Any
    ) -> tuple:
        f = functools.partial(drivers, holding(problem, control))
        return newton_y(f, step.t, x, mean, z, weight, guess=guess)

    y, newton = jax.vmap(implicit)(*known[:5], known.control)
    state, kept = scheme.update(problem, state, step, known, y)
    status = first_failure(
        known.status,
        unless(jnp.isfinite(y), Status.NONFINITE_F),
        unless(newton.converged, Status.NEWTON_DIVERGED),
    )
    z_squared = jnp.mean(jnp.sum(known.z**2, axis=-1))
    return state, StepInfo(jnp.mean(y), z_squared, jnp.max(newton.iterations), status, kept)


def sweep_status(codes: Int[Array, " N"]) -> Int[Array, ""]:
    """The failure that a backward sweep met first, which is the latest in time."""
    return codes[::-1][jnp.argmax(codes[::-1] != 0)]
