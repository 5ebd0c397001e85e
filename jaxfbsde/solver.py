"""The entry point: check the arguments, run the scheme, and raise if it failed."""

from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh
from jaxtyping import Array

from . import eager, ensemble
from .core.status import SolveError, Status
from .debugging import show_fault, undebugged
from .equation.lowering import AnyProblem
from .inputs import is_traced
from .local import run as local
from .memory import MEMORY_LIMIT, check_compiled, is_near, too_large
from .request import (
    Request,
    Scheme,
    check_functions,
    execution_of,
    memory_needed,
    prepare,
)
from .results.solution import ONLY_Y0, Solution
from .runtime.execution import numerics
from .runtime.programs import is_transformed
from .runtime.progress import shown
from .runtime.refusal import refuse_derivatives, without_derivatives
from .runtime.sharding import unsharded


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
    traced = is_traced(request.problem)
    if traced and (needed := memory_needed(request, differentiated=True)) > limit:
        refusal = too_large("The derivative", needed, limit)
        request = request._replace(problem=refuse_derivatives(request.problem, refusal))

    needed = memory_needed(request)
    # Only a single program can be asked how much memory it takes.
    if eager.can_run(request) and not is_near(needed, limit):
        return eager.run(request)

    def run(request: Request) -> Solution:
        check_compiled(_run, request, needed, limit)
        solution = _run(request)
        return jax.block_until_ready(solution) if request.execution.progress else solution

    return unsharded(run)(request)


def _guarded(solution: Solution, request: Request) -> Solution:
    """Refuse the derivative of each field that does not have one."""
    problem, scheme, _, _, times, spread, _ = request
    names = ["z0", "grad0", "stderr", "error", "errors", "lower", "upper"]
    names += [] if isinstance(scheme, ensemble.EnsembleMean) else ["stats"]
    fields = {name: getattr(solution, name) for name in names}
    fields = without_derivatives(fields, (solution.y0, scheme, times, spread), ONLY_Y0)
    return solution.replace(x0=problem.x0, T=problem.T, **fields)


@eqx.filter_jit
def _run(request: Request) -> Solution:
    problem, scheme, key, settings, times, spread, execution = request
    with numerics():
        check_functions(problem, scheme)
        if isinstance(scheme, ensemble.EnsembleMean):
            return ensemble.run(problem, scheme, key, settings, times, execution)
        return local.run(problem, scheme, key, settings, times, spread, execution)
