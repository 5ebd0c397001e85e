"""From a checked request to the `Run` that the stages take, and from their result back."""

import dataclasses
import functools
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .memory import check_compiled, is_near
from .model.slice import Model
from .pipeline import Run, compile_ahead, fit
from .request import Request
from .results.solution import Solution
from .runtime.stages import Stage, is_transformed
from .schemes.local import LocalRegression


def is_plain_call(request: Request) -> bool:
    """Whether neither a transformation nor a mesh is in force."""
    arrays = jax.tree.leaves(eqx.filter(request, eqx.is_array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return (
        not is_transformed(request)
        and request.execution.mesh is None
        and all(mesh.empty for mesh in meshes)
    )


def run_of(request: Request, is_plain: bool) -> Run:
    """That of the default scheme."""
    problem, scheme, key, settings, times, spread, execution = request
    M, N = settings.M, settings.N
    assert isinstance(scheme, LocalRegression)
    shape = scheme.size(problem, M, N, execution, is_plain)
    if times is not None and shape.steps > N:
        times = jax.device_put(np.pad(times, (0, shape.steps - N), "edge"))
    return Run(
        problem,
        scheme.features,
        key,
        np.int32(N),
        times,
        spread,
        scheme.directions,
        shape,
        execution,
    )


def prepare_stages(run: Run, needed: float, limit: float, fitting: Stage = fit) -> list[Future]:
    """Set them compiling. Near the limit of memory, wait for the compiler's own count."""
    is_placed = any(getattr(leaf, "committed", False) for leaf in jax.tree.leaves(run))
    compiling = (
        []
        if is_placed or run.execution.mesh or not jax.sharding.get_abstract_mesh().empty
        else compile_ahead(run, fitting)
    )
    if is_near(needed, limit):
        for program in compiling:
            check_compiled(program.result(), limit)
    return compiling


def trimmed(solution: Solution, run: Run) -> Solution:
    """Without the room for more steps."""
    if (n := min(int(run.N), run.size.slices)) == run.size.slices:
        return solution

    def first(count: int) -> Callable:
        return lambda rows: jax.device_put(
            np.asarray(rows)[:count], rows.sharding if rows.committed else None
        )

    field: Any = solution._field
    model, line, cut = field.model, field.line, functools.partial(jax.tree.map, first(n + 1))
    model = Model(model.basis, *cut((model.times, model.exercise, model.slices)))
    line = line and line._replace(times=cut(line.times), values=cut(line.values))
    stats = {name: first(n)(rows) if rows.ndim else rows for name, rows in solution.stats.items()}
    return solution.replace(stats=stats, _field=dataclasses.replace(field, model=model, line=line))
