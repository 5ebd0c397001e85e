"""The entry point: check the arguments, run the scheme, and raise if it failed."""

from typing import Any

import equinox as eqx
import jax
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array

from .debugging import show_fault, undebugged
from .derivatives.rules import with_derivatives
from .derivatives.sensitivity import Sensitivity
from .equation.lowering import AnyProblem
from .inputs import is_traced
from .memory import MEMORY_LIMIT, check_compiled, is_near, too_large
from .pipeline import by_table, pilot_of, solved
from .request import (
    Request,
    Scheme,
    execution_of,
    memory_needed,
    prepare,
)
from .results.solution import ONLY_Y0, Solution
from .runtime.execution import numerics
from .runtime.progress import shown
from .runtime.refusal import refuse_derivatives, without_derivatives
from .runtime.sharding import unsharded
from .runtime.stages import is_transformed
from .runtime.workers import SERIAL_BLAS
from .schemes.ensemble import EnsembleMean, run_ensemble
from .schemes.lattice.table import node_count
from .schemes.local import LocalRegression
from .staging import is_plain_call, prepare_stages, run_of, trimmed
from .status import SolveError, Status


def solve(
    problem: AnyProblem,
    key: Array,
    M: int,
    N: int,
    *,
    scheme: Scheme | None = None,
    throw: bool = True,
    times: Any = None,
    spread: Any = None,
    mesh: Mesh | None = None,
    segment: int | None = None,
    batch_size: int | None = None,
    memory_limit: float = MEMORY_LIMIT,
    progress: bool = False,
) -> Solution:
    """Solve the problem with M particles and N time steps. Works under `jit`, `vmap` and `grad`.

    Args:
        problem: a `Problem` or a `ControlProblem`, with the point x0.
        key: a JAX key. The same key gives the same result.
        M: the number of particles. The sampling error falls as 1/√M, or faster.
        N: the number of time steps. A multiple of 4 suits the error bar best.
        scheme: `LocalRegression()`, the default, or `EnsembleMean()`.
        throw: whether a failure raises `SolveError`. Under `jit` or `vmap` it never does: the
            failed lane has `ok` false and a NaN `y0`.
        times: your own N + 1 times from 0 to T, in place of the automatic grid.
        spread: start the fit from the box x0 ± spread, so that `sol.u(0, x)` holds across it.
        mesh: devices to share the particles among.
        segment: steps between the checkpoints of the paths.
        batch_size: fresh paths walked at once.
        memory_limit: bytes on one device, above which the run is refused.
        progress: show a progress bar, of the compiling and then of the steps.

    `mesh`, `segment` and `batch_size` change the result by rounding only.
    """
    with undebugged():
        execution = execution_of(mesh, segment, batch_size, progress)
        request = prepare(problem, key, M, N, scheme, times, spread, execution, memory_limit)
        with shown(execution.progress and not is_transformed(request)):
            solution = _guarded(_within(memory_limit, request), request)
    return reported(problem, solution, throw)


def reported(problem: AnyProblem, solution: Solution, throw: bool) -> Solution:
    """The solution, unless it is known to have failed and that is to raise."""
    status = solution.status
    if isinstance(status, Status) and not status.has_answer:
        show_fault(problem, status)
        if throw:
            raise SolveError(status, solution.advice)
    return solution


def _within(limit: float, request: Request) -> Solution:
    """Run, unless that or its derivative would take too much memory."""
    if (
        is_traced(request.problem)
        and (needed := memory_needed(request, differentiated=True)) > limit
    ):
        refusal = too_large("The derivative", needed, limit)
        request = request._replace(problem=refuse_derivatives(request.problem, refusal))
    if isinstance(request.scheme, LocalRegression) and is_plain_call(request):
        return _by_stages(request, limit)

    def run(request: Request) -> Solution:
        if not is_transformed(request) and is_near(memory_needed(request), limit):
            check_compiled(_as_one_program.lower(request).compile().compiled, limit)  # type: ignore[attr-defined]
        solution = _as_one_program(request)
        return jax.block_until_ready(solution) if request.execution.progress else solution

    return unsharded(run)(request)


def _by_stages(request: Request, limit: float) -> Solution:
    problem, scheme, _, settings, *_ = request
    assert isinstance(scheme, LocalRegression)
    with SERIAL_BLAS, jax.transfer_guard("allow"):
        run = run_of(request, is_plain=True)
        solution = by_table(run, pilot_of(problem, run.N)) if node_count(problem, 1) else None
        if solution is None:
            prepare_stages(run, memory_needed(request), limit)
            solution = solved(run, settings.M, scheme.sweeps)[0]
        return trimmed(jax.block_until_ready(solution), run).replace(settings=settings)


def _guarded(solution: Solution, request: Request) -> Solution:
    """Refuse the derivative of each field that does not have one."""
    problem, scheme, _, _, times, spread, _ = request
    names = ["z0", "grad0", "stderr", "error", "errors", "lower", "upper"]
    names += [] if isinstance(scheme, EnsembleMean) else ["stats"]
    fields = {name: getattr(solution, name) for name in names}
    fields = without_derivatives(fields, (solution.y0, scheme, times, spread), ONLY_Y0)
    return solution.replace(x0=problem.x0, T=problem.T, **fields)


@eqx.filter_jit
@numerics()
def _as_one_program(request: Request) -> Solution:
    problem, scheme, key, settings, times, _, execution = request
    if isinstance(scheme, EnsembleMean):
        return run_ensemble(problem, scheme, key, settings, times, execution)
    run = lax.stop_gradient(run_of(request, is_plain=False))
    solution, plan, fitted = solved(run, settings.M, scheme.sweeps)
    y0 = with_derivatives(
        problem, solution.y0, Sensitivity(run, plan, fitted, settings.M, scheme.sweeps)
    )
    return solution.replace(y0=y0, settings=settings)
