"""Checking the arguments of a solve, before anything is compiled."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array

from .arguments.signatures import check_transformable, traced
from .dynamics.diffusion import coefficient_at
from .equation.control.problem import ControlProblem
from .equation.lowering import AnyProblem, solvable
from .equation.problem import Problem, functions_of, lowered
from .equation.system import payoffs, sources
from .equation.traits import fewest_steps, incidents, jump_sources, named_dates
from .inputs import count, known, positive, random_key, real_array, require
from .markets.forward import row_squares
from .memory import RunTooLarge, too_large
from .results.solution import Settings
from .runtime.execution import Execution
from .runtime.forms import by_form
from .schemes.ensemble import EnsembleMean, WithTracedKernel
from .schemes.local import FEWEST_PARTICLES, LocalRegression
from .tracing.snapshot import trace

Scheme = LocalRegression | EnsembleMean

_MOST_PATHS = 2**30  # the noise numbers paths, and steps × dimensions, in 32 bits
_MOST_STEPS, _MOST_JUMPS = 10**6, 10**5  # float32 cannot keep more steps apart
_FELT = 1e-4  # of the size of g or f
_RESOLUTION = 0.03  # rounding x by this share of a step adds 1e-4 to the variance of the noise


class Request(NamedTuple):
    """The arguments of a solve, checked, and with the user's functions traced."""

    problem: Problem
    scheme: Scheme
    key: Array
    settings: Settings
    times: Array | None
    spread: Array | None
    execution: Execution


def execution_of(mesh: Any, segment: Any, batch_size: Any, progress: bool) -> Execution:
    """The settings that concern the machine."""
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError(
            f"mesh must be a jax.sharding.Mesh, as from jax.make_mesh; got {mesh!r:.80}."
        )
    around = jax.sharding.get_abstract_mesh()
    if mesh is not None and not around.empty and (around.manual_axes or around.size != mesh.size):
        raise ValueError(
            "mesh= must have the devices of the mesh that is set, and cannot be used inside "
            "shard_map. Leave it out."
        )
    segment = None if segment is None else count("segment", segment, 1)
    batch_size = None if batch_size is None else count("batch_size", batch_size, 2)
    return Execution(mesh, segment, batch_size, bool(progress))


def checked_problem(problem: Any) -> AnyProblem:
    """One problem, of any kind."""
    if not isinstance(problem, AnyProblem):
        hint = " Pass entry.problem." if hasattr(problem, "problem") else ""
        raise TypeError(
            f"problem must be a Problem or a ControlProblem; got {type(problem).__name__}.{hint}"
        )
    if problem.x0.ndim != 1:
        raise ValueError("problem is a batch of problems: solve it under jax.vmap.")
    return problem


def prepare(
    problem: Any,
    key: Any,
    M: Any,
    N: Any,
    scheme: Any,
    times: Any,
    spread: Any,
    execution: Execution,
    memory_limit: Any,
) -> Request:
    """Refuse what cannot work, with the argument and the remedy."""
    problem = checked_problem(problem)
    scheme = LocalRegression() if scheme is None else scheme
    if not isinstance(scheme, Scheme):
        raise TypeError(f"scheme must be LocalRegression() or EnsembleMean(); got {scheme!r:.80}.")
    local = isinstance(scheme, LocalRegression)
    key, M, N = random_key(key), count("M", M, FEWEST_PARTICLES if local else 2), count("N", N, 1)
    if not local and (isinstance(problem, ControlProblem) or problem.equations is not None):
        raise ValueError(
            "EnsembleMean cannot take a system or a ControlProblem: it is Algorithm 1 as printed, "
            "for one equation, and its Z of about zero gives no policy. Use the default scheme."
        )
    if not local and problem.obstacle is not None:
        raise ValueError(
            "EnsembleMean cannot take an obstacle: its plain mean gives every particle the same "
            "value of holding on, so it has no stopping rule. Use the default scheme."
        )
    if not local and (found := incidents(problem)):
        raise ValueError(
            f"EnsembleMean cannot take {' or '.join(found)}: its plain mean forgets where a "
            "particle is, so it has no value at a wall, a landing or a moved state. Use the "
            "default scheme."
        )
    if not local and spread is not None:
        raise ValueError("spread= needs the default scheme: EnsembleMean fits no function of x.")

    problem = solvable(problem) if local else lowered(problem)
    settings = Settings(type(scheme).__name__, tuple(scheme.options().items()), M, N)
    scheme = _with_traced_functions(problem, scheme, M)
    _check_functions(problem, scheme)
    _check_dates(problem, N)
    if not jax.sharding.get_abstract_mesh().manual_axes:  # where nothing can be computed at once
        with jax.ensure_compile_time_eval():
            _check_resolution(problem, N)
            _check_jumps(problem)
    times, spread = _times(problem, times, N), _spread(problem, spread)
    request = Request(problem, scheme, key, settings, times, spread, execution)
    _check_size(request, positive("memory_limit", memory_limit))
    return request


def memory_needed(request: Request, differentiated: bool = False) -> int:
    """An estimate of the bytes on one device."""
    problem, scheme, _, settings, _, _, execution = request
    run = problem, settings.M, settings.N, execution
    numbers = scheme.numbers_held(*run) + (scheme.numbers_taped(*run) if differentiated else 0)
    return numbers * problem.x0.dtype.itemsize


def _check_size(request: Request, limit: float) -> None:
    M, N, problem = request.settings.M, request.settings.N, request.problem
    if N > _MOST_STEPS:
        raise RunTooLarge(f"N must be at most 10⁶; got {N}. Lower N.")
    if (needed := memory_needed(request)) > limit:
        raise too_large(f"M = {M} and N = {N} at d = {problem.d}", needed, limit)
    if M > _MOST_PATHS or (N + 2) * problem.q >= 2**32:
        raise RunTooLarge("M must be at most 2³⁰, and N times the noise dimension below 2³².")


def _check_jumps(problem: Problem) -> None:
    for jumps in jump_sources(problem):
        count = known(problem.T * jumps.intensity(0 * problem.T, problem.x0))
        if count is not None and count > _MOST_JUMPS:
            raise RunTooLarge(
                f"A path would take about {count:.3g} jumps, and the most is 10⁵. Put small, "
                "frequent jumps into mu and sigma, by their mean and variance."
            )


@by_form
def _check_functions(problem: Problem, scheme: Scheme) -> None:
    """Refuse a function that JAX cannot transform as the scheme must."""
    functions = functions_of(problem)
    slopes: dict[str, tuple[str, ...]] = {"f": ("y", "z")}
    if isinstance(scheme, LocalRegression):
        slopes |= dict.fromkeys(("mu", "sigma", "step", "features"), ("x",))
        slopes |= dict.fromkeys(("inside", "value", "flux", "pay", "move", "rate", "land"), ("x",))
        slopes["term"] = ("x", "U")
        functions |= {} if scheme.features is None else {"features": scheme.features}
    if "step" in functions:  # which the paths take in place of these two
        slopes["mu"] = slopes["sigma"] = ()
    for name, fn in functions.items():
        check_transformable(name, fn, slopes.get(name, ()))


def _check_dates(problem: Problem, N: int) -> None:
    if (needed := fewest_steps(problem)) > N:
        kinds = " and ".join(named_dates(problem))
        raise ValueError(
            f"N = {N} steps cannot hit all {kinds}. Raise N to at least {needed}, "
            f"or to {4 * needed} for a tight error bar."
        )


def _check_resolution(problem: Problem, N: int) -> None:
    """Steps that are lost in the rounding of x would go unnoticed by the error bar."""
    x0, T = known(problem.x0), known(problem.T)
    if x0 is None or T is None:
        return
    is_constant, rounding, travel = eqx.is_array(problem.sigma), np.abs(np.spacing(x0)), 0 * x0
    for t in T * np.array([0] if is_constant else [0.5, 0, 1], T.dtype):
        if (squares := known(_variances(problem, jnp.asarray(t), jnp.asarray(x0)))) is None:
            return
        travel = np.fmax(travel, np.sqrt(T * squares))
        if not (is_lost := (travel > 0) & (_RESOLUTION * travel / N**0.5 < rounding)).any():
            return
    is_all_lost = is_constant and np.all(is_lost | (travel == 0))
    if not is_all_lost and not _feels(problem, travel, is_lost * rounding):
        return
    raise ValueError(
        f"x0 is so large beside sigma·√(T/N) that the steps are lost in the rounding of {x0.dtype}."
        " Shift x so that x0 is near 0, or work in float64."
    )


def _variances(problem: Problem, t: Array, x0: Array) -> Array:
    """Those of the noise in unit time, about where the drift leads."""
    if problem.forward is not None:
        return problem.forward.scale(x0) ** 2
    if not callable(problem.sigma):
        return row_squares(coefficient_at(problem.sigma, t, x0), x0)
    return row_squares(coefficient_at(problem.sigma, t, x0 + t * problem.drift(t, x0)), x0)


def _feels(problem: Problem, travel: np.ndarray, rounding: np.ndarray) -> bool:
    """Whether that rounding of x shows in g or f. If not, those coordinates may stand still."""

    def values(x: Array) -> list:
        return [y := payoffs(problem, x), sources(problem, problem.T / 2, x, jnp.ones_like(y))]

    points = [np.asarray(problem.x0) + side * travel for side in (-1, 0, 1)]
    found = known(jnp.array([[values(x), values(x + 2 * rounding)] for x in points]))
    if found is None:
        return False
    before, after = np.nan_to_num(found).swapaxes(0, 1)
    return bool(np.any(np.abs(after - before).max(axis=0) > _FELT * np.abs(before).max(axis=0)))


def _with_traced_functions(problem: Problem, scheme: Scheme, M: int) -> Scheme:
    """A scheme's functions are read anew at each solve."""
    if isinstance(scheme, EnsembleMean):
        if not callable(scheme.kernel):
            return scheme
        distances = jax.ShapeDtypeStruct((M, M), problem.x0.dtype)
        return WithTracedKernel(scheme, trace("kernel", scheme.kernel, (distances,)))
    if scheme.features is None:
        return scheme
    features = traced("features", scheme.features, problem.x0, problem.q)
    if not hasattr(features.output, "shape") or features.output.ndim > 1:
        raise ValueError(f"features must return a scalar or one vector; got {features.output}.")
    return eqx.tree_at(lambda scheme: scheme.features, scheme, features)


def _times(problem: Problem, times: Any, N: int) -> Array | None:
    if times is None:
        return None
    times = real_array("times", times, problem.T.dtype)
    if times.shape != (N + 1,):
        raise ValueError(f"times must hold N + 1 = {N + 1} values; got shape {times.shape}.")
    require(times, lambda t: (t[0] == 0) & (np.diff(t) > 0), "times must increase from 0")
    grid, T = known(times), known(problem.T)
    if grid is not None and T is not None:
        require(grid[-1], lambda end: abs(end - T) <= 1e-6 * T, f"times must end at T = {T:g}")
        for name, dates in named_dates(problem).items():
            require(
                dates,
                lambda dates: np.abs(dates[:, None] - grid).min(axis=1) <= 1e-6 * T,
                f"times must include all {name}",
            )
    return times.at[-1].set(problem.T)


def _spread(problem: Problem, spread: Any) -> Array | None:
    if spread is None:
        return None
    spread = real_array("spread", spread, problem.x0.dtype)
    if spread.shape not in ((), problem.x0.shape):
        raise ValueError(f"spread must be a scalar or of shape ({problem.d},); got {spread.shape}.")
    require(spread, lambda s: (s >= 0) & np.any(s > 0), "spread must be positive")
    return jnp.broadcast_to(spread, problem.x0.shape)
