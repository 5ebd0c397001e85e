"""The default scheme outside any transformation: `local/run.py`, cut into separate programs.

They compile side by side, and the jobs of the fresh pass run on every core. Even on one core that
pays, since the remedies that the plan finds no need for are never compiled.
"""

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from .core.noise import seed_of
from .local.lattice.table import may_table, tabled
from .local.plan.needs import known_needs, no_needs
from .local.plan.pilot import Pilot
from .local.run import conclude
from .local.scheme import Fitted, LocalRegression, fit_model, unfitted
from .local.verify.estimate import Tally, no_tally, wants_probes, with_probes
from .local.verify.fresh import MOST_ROUNDS, Found, Pass, prepare_pass
from .local.verify.probe import HessianProduct
from .request import Request, check_functions
from .results.solution import Solution
from .runtime import progress
from .runtime.programs import brief_stage, is_transformed, large_stage, stage
from .runtime.sharding import unsharded
from .runtime.workers import Workers, cores

_MOST_THREADS = 8


def thread_count(ready: Request) -> int:
    """Programs that span several devices must start in the same order on each, so they get one."""
    return min(cores(), _MOST_THREADS) if _is_on_one_cpu(ready) else 1


def _is_on_one_cpu(ready: Request) -> bool:
    devices = ready.problem.x0.devices()
    alone = ready.execution.devices == len(devices) == 1 and jax.sharding.get_mesh().size <= 1
    return alone and all(device.platform == "cpu" for device in devices)


def can_run(ready: Request) -> bool:
    """Whether this is a CPU, and neither a transformation nor a mesh is in force."""
    if not isinstance(ready.scheme, LocalRegression) or is_transformed(ready):
        return False
    arrays = jax.tree.leaves(eqx.filter(ready, eqx.is_array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    plain = ready.execution.mesh is None and all(mesh.empty for mesh in meshes)
    return plain and _is_on_one_cpu(ready)


def run(ready: Request) -> Solution:
    """Fit, and correct on fresh paths."""
    with Workers(thread_count(ready)) as workers:
        empty = _plan_ahead(workers, ready)
        if (solution := by_lattice(ready, empty)) is not None:
            return solution
        _fit_model.lower(ready, empty)  # before the rehearsal competes for Python
        rehearsal = workers.submit(_rehearse, ready, empty)
        fitted = workers.submit(_fit_model, ready, empty).result()
        rehearsal.result()
        return _correct(workers, ready, fitted)


def _correct(workers: Workers, ready: Request, fitted: Fitted) -> Solution:
    """As `walk_and_probe` does. Each round's probes take the place of the last one's."""
    fresh, tally = _prepare_pass(ready, fitted), _no_tally(ready)
    found: list[Found] = []
    for turn in range(MOST_ROUNDS):
        planned = fresh.plan.probe_tasks(turn) if turn else fresh.plan.tasks()
        tasks, new = [workers.submit(_do_in_turn, fresh, jobs) for jobs in planned], []
        for done, task in enumerate(tasks, 1):
            new += task.result()
            if ready.execution.progress:
                progress.draw("fresh paths", done, len(tasks))
        found[: len(new)] = new
        solution, tally, goes_on = _finish(ready, fitted, fresh, _stacked(found), tally)
        if not goes_on:
            break
        tally = jax.device_put(jax.device_get(tally))  # placed as the first, or it compiles again
    return solution


def _no_tally(ready: Request) -> Tally:
    return jax.device_put(no_tally(ready.settings.N, ready.problem.x0.dtype))


def by_lattice(ready: Request, empty: Fitted) -> Solution | None:
    """The solution, if a lattice serves for it."""
    if not may_table(empty):
        return None
    fitted = unsharded(_tabled)(empty, ready.spread)
    return unsharded(_read_table)(ready, fitted) if fitted.swept.sweeps else None


def _plan_ahead(workers: Workers, ready: Request) -> Fitted:
    """The plan. While it compiles, this thread traces the fit, which is the longest wait.

    Threads that trace at once only hold each other up, so the order matters.
    """
    eqx.filter_eval_shape(unsharded(plan), ready)
    planning = workers.submit(unsharded(plan), ready)
    eqx.filter_eval_shape(unsharded(_planned_fit), ready)
    return planning.result().with_needs(known_needs)


def _planned_fit(ready: Request) -> Fitted:
    return _fit_model(ready, plan(ready).with_needs(no_needs))


def _rehearse(ready: Request, empty: Fitted) -> Solution:
    """One job on the empty model, so that the later stages compile while the fit does."""
    fresh = _prepare_pass(ready, empty)
    tasks = fresh.plan.tasks()
    found = _do_in_turn(fresh, tasks[-1]) * sum(map(len, tasks))
    return _finish(ready, empty, fresh, _stacked(found), _no_tally(ready))[0]


def _do_in_turn(fresh: Pass, jobs: list[tuple[int, int]]) -> list[Found]:
    product, found = fresh.unprobed, []
    for job in jobs:
        product, one = _do_job(fresh, product, jax.device_put(np.array(job, np.int32)))
        found.append(jax.device_get(one))
    return found


def _stacked(found: list[Found]) -> Found:
    return jax.device_put(jax.tree.map(lambda *rows: np.stack(rows), *found))


@brief_stage
def plan(ready: Request, pilot: Pilot | None = None) -> Fitted:
    """The pilot, unless an earlier one is given, the grid, and an empty model."""
    problem, scheme, _, settings, times, _, _ = ready
    assert isinstance(scheme, LocalRegression)
    if pilot is None:
        check_functions(ready)
    return unfitted(problem, scheme, settings.M, settings.N, times, pilot)


_tabled = stage(tabled)


@brief_stage
def _read_table(ready: Request, fitted: Fitted) -> Solution:
    return conclude(fitted, None, ready.key, ready.settings, ready.spread)


@large_stage
def _fit_model(ready: Request, empty: Fitted) -> Fitted:
    _, scheme, key, settings, _, spread, execution = ready
    assert isinstance(scheme, LocalRegression)
    return fit_model(empty, scheme, seed_of(key), settings.M, spread, execution)


@stage
def _prepare_pass(ready: Request, fitted: Fitted) -> Pass:
    seed, M = seed_of(ready.key), ready.settings.M
    return prepare_pass(ready.problem, fitted, seed, M, ready.execution)


@stage
def _do_job(fresh: Pass, product: HessianProduct, job: Array) -> tuple[HessianProduct, Found]:
    return fresh.do(product, job)


@brief_stage
def _finish(
    ready: Request, fitted: Fitted, fresh: Pass, found: Found, earlier: Tally
) -> tuple[Solution, Tally, Array]:
    """The solution, its tally with the earlier probes, and whether more probes would pay."""
    tally = with_probes(fresh.tally(found), earlier)
    goes_on = wants_probes(tally, fitted.pilot.needs.is_rough) & (fresh.plan.probes > 0)
    return conclude(fitted, tally, ready.key, ready.settings, ready.spread), tally, goes_on
