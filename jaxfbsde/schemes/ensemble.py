"""Algorithm 1 of Fang, Sheng, Su and Zhou (arXiv:2510.02635), as printed.

Each particle regresses Y_{k+1} on X_k for its Z, and takes the plain mean of Y_{k+1} as its
conditional expectation. That mean forgets where the particle is, so the scheme does not converge to
u in general: `docs/method.md` says when it does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from ..core.paths import Step, fold_backward, from_x0, uniform_grid
from ..core.regression import llr_gradient
from ..core.step import Expectation, backward_step, sweep_status
from ..equation.problem import Problem, driver, terminal
from ..equation.traits import driver_reads
from ..inputs import positive, unknown
from ..memory import parameter_count, problem_work
from ..noise import Stream, seed_of
from ..results.solution import ErrorParts, Settings, Solution, solution_of
from ..runtime.execution import Execution
from ..status import Status, first_failure, unless
from ..tracing.linalg import hang_free
from ..tracing.snapshot import Traced

KERNELS: dict[str, Callable[[Array], Array]] = {
    "gaussian": lambda u: jnp.exp(-(u**2)),
    "epanechnikov": lambda u: jnp.maximum(1 - u**2, 0),
    "uniform": lambda u: jnp.where(u <= 1, jnp.ones_like(u), 0),
}


class EnsembleMean(eqx.Module):
    """The paper's scheme, for reproducing the paper. Its `error` is infinite.

    Args:
        kernel: "gaussian", "epanechnikov", "uniform", or a function K(u) of an array.
        bandwidth: ε, as a multiple of the distance from a particle to the farthest one.
        ridge: the penalty on the slope, as a multiple of the particles' variance along one of
            their principal axes.
    """

    kernel: str | Callable = eqx.field(static=True)
    bandwidth: float = eqx.field(static=True)
    ridge: float = eqx.field(static=True)

    def __init__(
        self, *, kernel: str | Callable = "gaussian", bandwidth: float = 1.0, ridge: float = 1e-4
    ) -> None:
        if not callable(kernel) and str(kernel).lower() not in KERNELS:
            raise ValueError(unknown("kernel", str(kernel), KERNELS))
        self.kernel = kernel if callable(kernel) else kernel.lower()
        self.bandwidth = positive("bandwidth", bandwidth)
        self.ridge = positive("ridge", ridge, or_zero=True)

    def gradients(
        self, x: Float[Array, "M d"], y: Float[Array, " M"]
    ) -> tuple[Float[Array, "M d"], Bool[Array, " M"]]:
        """Every particle's local slope of y, and whether its regression converged."""
        M, d = x.shape
        # Subtracting one particle first leaves exact zeros where they all coincide.
        x = x - x[:1]
        x = x - jnp.mean(x, axis=0, keepdims=True)
        gram = x @ x.T
        norms = jnp.diag(gram)
        variance = jnp.where(jnp.any(norms > 0), jnp.mean(norms), 1.0)
        gram, norms = gram / variance, norms / variance
        weights = self._weights(norms[:, None] + norms[None] - 2 * gram)

        if d < M:
            coordinates = x / jnp.sqrt(variance)
        else:
            # The rows of a Cholesky factor are the particles, in a basis of their own span. A
            # coordinate that all share, and a little jitter, give the matrix full rank.
            jitter = 4 * M * jnp.finfo(x.dtype).eps * jnp.eye(M, dtype=x.dtype)
            coordinates = hang_free(jnp.linalg.cholesky)(gram + 1 / M + jitter)
        ridge = self.ridge / min(M, d)
        slopes, info = jax.vmap(lambda w: llr_gradient(coordinates, y - y[0], w, ridge))(weights)
        if d < M:
            return slopes / jnp.sqrt(variance), info.converged
        dual = hang_free(partial(solve_triangular, lower=True, trans=1))(coordinates, slopes.T)
        return (dual.T / variance) @ x, info.converged

    def _weights(self, squares: Float[Array, "M M"]) -> Float[Array, "M M"]:
        farthest = jnp.max(squares, axis=1, keepdims=True)
        apart = squares > 0
        ratios = jnp.where(apart, squares, 1.0) / jnp.where(farthest > 0, farthest, 1.0)
        return self._kernel(jnp.where(apart, jnp.sqrt(ratios), 0.0) / self.bandwidth)

    def _kernel(self, u: Float[Array, "M M"]) -> Float[Array, "M M"]:
        return self.kernel(u) if callable(self.kernel) else KERNELS[self.kernel](u)

    def expect(self, problem: Problem, state: Float[Array, " M"], step: Step) -> Expectation:
        M = len(state)
        z, converged = jnp.zeros((M, problem.q), state.dtype), jnp.array(True)
        if driver_reads(problem)["z"]:
            gradients, converged = self.gradients(step.x, state)
            z = jax.vmap(problem.z, (None, 0, 0))(step.t, step.x, gradients)
        status = first_failure(
            unless(jnp.isfinite(state), Status.NONFINITE_G),
            unless(converged, Status.REGRESSION_DIVERGED),
        )
        mean = jnp.full(M, jnp.mean(state))
        return Expectation(step.x, mean, z, jnp.full(M, step.dt), mean, status)

    def update(
        self, problem: Problem, state: Array, step: Step, expectation: Expectation, y: Array
    ) -> tuple[Array, tuple[Array, Array]]:
        """Keeps the noise of this step's mean, and the factor by which the step passes it on."""
        slope = jax.grad(lambda x, y, z: driver(problem, step.t, x, y, z), 1)
        f_y = jax.vmap(slope)(step.x, y, expectation.z)
        noise = jnp.std(lax.stop_gradient(state)) / (len(state) - 1) ** 0.5
        return y, (noise, lax.stop_gradient(jnp.mean(1 / (1 - step.dt * f_y))))

    def numbers_held(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many floating-point numbers one device holds at once."""
        used, work, width = driver_reads(problem), problem_work(problem), max(problem.d, problem.q)
        states = execution.steps_held(N, M, problem.x0) + 4
        if not (used["x"] or used["z"]):  # then no segment is drawn again
            states = N * (execution.segment_length(N, M, problem.x0) == N) + 2
        point = states * width + max(3 * work["f"], 5 * max(work.values()) // 4) + 12
        pairs = (4 if problem.d < M else 7) * M * M * used["z"]
        return (M * point + pairs) // execution.devices + parameter_count(problem) + 8 * N + 2**8

    def numbers_taped(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many more it holds for a derivative."""
        pairs = 6 * M * M * driver_reads(problem)["z"]
        return self.numbers_held(problem, M, N, execution) + pairs // execution.devices

    def options(self) -> dict[str, Any]:
        """The settings, for the record."""
        kernel = "custom" if callable(self.kernel) else self.kernel
        return {"kernel": kernel, "bandwidth": self.bandwidth, "ridge": self.ridge}


class WithTracedKernel(EnsembleMean):
    """The scheme as the solver takes it, if the kernel is the user's: its numbers are leaves."""

    traced: Traced

    def __init__(self, scheme: EnsembleMean, traced: Traced) -> None:
        super().__init__(bandwidth=scheme.bandwidth, ridge=scheme.ridge)
        self.traced = traced

    def _kernel(self, u: Float[Array, "M M"]) -> Float[Array, "M M"]:
        return self.traced(u)


def run_ensemble(
    problem: Problem,
    scheme: EnsembleMean,
    key: Array,
    settings: Settings,
    times: Array | None,
    execution: Execution,
) -> Solution:
    """Forward paths, then the backward fold. JAX differentiates it as it stands."""
    times = uniform_grid(problem.T, settings.N) if times is None else times
    start = from_x0(problem, seed_of(key), Stream.PATHS, times, execution.particles(settings.M))

    def begin(x: Array) -> tuple[Array, Array]:
        y = jax.vmap(lambda x: terminal(problem, x))(x)
        return y, unless(jnp.isfinite(x), Status.NONFINITE_PATHS)

    def step(state: tuple[Array, Array], step: Step) -> tuple:
        y, info = backward_step(problem, scheme, state[0], step)
        return (y, state[1]), info

    start = start._replace(x=execution.shard(start.x))
    (y, paths_status), steps = fold_backward(problem, start, execution, begin, step)
    noise, gain = steps.kept
    # The steps' means share their paths, so their errors are added as if fully correlated.
    stderr = jnp.sum(noise * jnp.abs(jnp.cumprod(gain)))
    unknowable = jnp.full_like(stderr, jnp.inf)
    stats = {name: getattr(steps, name) for name in ("y_mean", "z_squared", "newton_iterations")}
    return solution_of(
        problem,
        key,
        settings,
        code=first_failure(
            unless(jnp.diff(times) > 0, Status.INVALID_INPUT),
            paths_status,
            sweep_status(steps.status),
        ),
        y0=jnp.mean(y),
        # At t = 0 the particles coincide, and the regression has no slope to find.
        z0=jnp.zeros(problem.q, y.dtype),
        grad0=jnp.zeros_like(problem.x0),
        stderr=stderr,
        errors=ErrorParts(1.96 * stderr, unknowable, unknowable),
        stats=stats | {"t": times[:-1]},
    )
