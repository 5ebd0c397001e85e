"""The default scheme on one CPU, outside any transformation: `local/run.py`, with `xp` as NumPy.

Only its kernels are compiled, side by side, and the remedies that the plan finds no need for never
are. The particles of the sweep and the batches of the fresh pass share the cores.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .core.noise import seed_of
from .core.paths import uniform_grid
from .equation.problem import Problem
from .local import lean
from .local.fitted import Fitted
from .local.lattice.table import tabled
from .local.run import conclude
from .local.scheme import LocalRegression, fit_lean, fit_model, may_be_lean, sweep_again, unfitted
from .local.sweep.resize import with_room
from .local.systems.plan import pilot_of
from .local.verify.batches import fixed_lanes
from .local.verify.fresh import prepare_pass, walk_and_probe, walk_pass
from .request import Request, check_functions
from .results.solution import Solution
from .runtime import kernels
from .runtime.arrays import is_numpy
from .runtime.programs import is_transformed
from .runtime.workers import cores

_MOST_THREADS = 8
_MOST_LANES = 512  # so that the usual 1024 particles keep two cores busy


def can_run(ready: Request) -> bool:
    """Whether this is one CPU, and neither a transformation nor a mesh is in force."""
    if not isinstance(ready.scheme, LocalRegression) or is_transformed(ready):
        return False
    arrays = jax.tree.leaves(eqx.filter(ready, eqx.is_array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    plain = ready.execution.mesh is None and all(mesh.empty for mesh in meshes)
    device, *others = ready.problem.x0.devices()
    return plain and not others and device.platform == "cpu"


def run(given: Request) -> Solution:
    """Plan, fit, and correct on fresh paths."""
    with session(given, given.execution.progress):
        problem, scheme, key, settings, times, spread, execution = ready = in_numpy(given)
        assert isinstance(scheme, LocalRegression)
        check_functions(problem, scheme)
        seed, M, tally = seed_of(key), settings.M, None
        rehearse_pilot(problem)
        fitted = tabled(unfitted(problem, scheme, M, settings.N, times), spread)
        if may_be_lean(fitted, scheme, M, spread):
            rehearse(ready, lean.emptied(fitted))
            fitted = fit_lean(fitted, scheme, seed, M, execution)
        if not fitted.swept.sweeps:
            rehearse(ready, fitted)
            fitted = fit_model(fitted, scheme, seed, M, spread, execution)
        if fitted.model.basis.line is None:
            tally = walk_and_probe(prepare_pass(problem, fitted, seed, M, execution), np.True_)
        return in_jax(conclude(fitted, tally, key, settings, spread), given)


def session(ready: Request, shows_progress: bool) -> contextlib.AbstractContextManager:
    """The context in which `xp` is NumPy."""
    lanes = fixed_lanes(ready.problem, _MOST_LANES)
    return kernels.session(ready.problem.x0, lanes, min(cores(), _MOST_THREADS), shows_progress)


def in_numpy(ready: Request) -> Request:
    """The request for a session, if one is open. What only kernels read stays with JAX."""
    if not is_numpy():
        return ready

    def read(ready: Request) -> list:
        problem = ready.problem
        own = (
            problem.x0,
            problem.T,
            problem.exercise_times,
            problem.reach,
            getattr(problem.events, "times", None),
        )
        return [part for part in (*own, ready.key, ready.times, ready.spread) if part is not None]

    device = next(iter(ready.problem.x0.devices()))
    return eqx.tree_at(read, _placed(ready, device), replace_fn=np.asarray)


def in_jax(solution: Solution, given: Request) -> Solution:
    """The result of a session, where the problem is."""
    x0 = given.problem.x0
    return _placed(solution, next(iter(x0.devices())) if x0.committed else None)


def _placed(pytree: Any, device: Any) -> Any:
    arrays, rest = eqx.partition(pytree, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, device), rest)


def rehearse_pilot(problem: Problem) -> None:
    """Set the pilot's kernels compiling side by side."""
    if kernels.is_new(problem):
        with kernels.rehearsal():
            pilot_of(problem, problem.T)


def rehearse(ready: Request, empty: Fitted, check: Callable | None = None) -> None:
    """Set the kernels compiling, by a run over two steps. The longest to compile go first.

    `check(fitted, seed)` gives a tally, if something else than a fresh pass is to.
    """
    problem, scheme, key, settings, _, spread, execution = ready
    assert isinstance(scheme, LocalRegression)
    seed, M, quiet = seed_of(key), settings.M, dataclasses.replace(execution, progress=False)
    forms = empty.model.basis, empty.pilot, with_room(empty.model.slice(0))
    if not kernels.is_new(*forms, scheme.particles(M, problem.d), check):
        return
    with kernels.rehearsal():
        short = unfitted(problem, scheme, M, 2, uniform_grid(problem.T, 2), empty.pilot)
        short = lean.emptied(short) if empty.model.basis.is_lean else short
        if check is None:
            fresh = prepare_pass(problem, short, seed, M, quiet)
            tally = walk_pass(fresh._replace(plan=fresh.plan.single()))
        sweep_again(short, scheme, seed, M, spread, quiet)
        conclude(short, tally if check is None else check(short, seed), key, settings, spread)
