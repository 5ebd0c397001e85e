"""JAX's switches for debugging, which are meant for the user's functions and not for the solver."""

import contextlib
import functools
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp

from .arguments.signatures import ARGUMENTS
from .equation.control import problem as controlled
from .equation.lowering import AnyProblem, solvable
from .equation.problem import functions_of
from .status import Status
from .tracing.snapshot import function_of

_PATHS, _STEPS = 1024, 16
_NONFINITE = Status.NONFINITE_PATHS, Status.NONFINITE_G, Status.NONFINITE_F, Status.NO_OPTIMUM


@contextlib.contextmanager
def undebugged() -> Iterator[None]:
    """The solver meets NaN and infinity on purpose, and would take hours without compiling."""
    with jax.debug_nans(False), jax.debug_infs(False), jax.disable_jit(False):
        yield


def show_fault(problem: AnyProblem, status: Status) -> None:
    """Under `jax.debug_nans`, call the function that failed where it does so, and let JAX raise."""
    is_watched = jax.config.values["jax_debug_nans"] or jax.config.values["jax_debug_infs"]
    if is_watched and status in _NONFINITE:
        with undebugged():
            call = next(_failing_calls(problem), None)
        if call is not None:
            call()


def _failing_calls(stated: AnyProblem) -> Iterator[Callable]:
    """Those along some plain paths, earliest first."""
    problem, functions, names = solvable(stated), functions_of(stated), ARGUMENTS  # type: ignore[arg-type]
    if isinstance(stated, controlled.ControlProblem):
        functions["running"] = stated.running
        names = names | dict.fromkeys(("running", "mu", "sigma"), controlled.ARGUMENTS)
    dt, x = problem.T / _STEPS, jnp.broadcast_to(problem.x0, (_PATHS, problem.d))
    for k, key in enumerate(jax.random.split(jax.random.key(0), _STEPS + 1)):
        dw = jnp.sqrt(dt) * jax.random.normal(key, (_PATHS, problem.q), x.dtype)
        dw, y = jnp.where(problem.driving[None], dw, 0.0), jax.vmap(stated.g)(x)
        known = {"t": jnp.full(_PATHS, k * dt), "dt": jnp.full(_PATHS, dt), "x": x}
        known |= {"y": jnp.nan_to_num(y), "dw": dw[:, : stated.q]}
        known["z"] = jnp.zeros((*y.shape, stated.q), x.dtype)
        if problem.control is not None:
            known["a"] = jnp.tile(problem.control.box.centre, (_PATHS, 1))
        for name, fn in functions.items():
            if set(names[name]) <= known.keys() and (name != "g" or k == _STEPS):
                yield from _failing(function_of(fn), [known[a] for a in names[name]])
        end = jax.vmap(problem.advance, (None, 0, None, 0))(k * dt, x, dt, dw)
        walls = problem.boundary
        x = end if walls is None else jnp.where(jax.vmap(walls.holds)(end)[:, None], end, x)


def _failing(fn: Callable, rows: list) -> Iterator[Callable]:
    for values in jax.tree.leaves(jax.vmap(fn)(*rows)):
        if not (is_finite := jnp.isfinite(values).reshape(_PATHS, -1).all(axis=1)).all():
            yield functools.partial(fn, *(row[jnp.argmin(is_finite)] for row in rows))
