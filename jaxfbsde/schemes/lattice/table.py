"""When a lattice takes the place of the sweep and the fresh pass, how fine it is, and its error.

There are three, each twice as coarse as the last and a little wider. The finest is the model, the
first two give an extrapolation, and the third tells how far to trust it.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Scalar

from ...backward.sweep import Fitted
from ...dynamics.diffusion import State
from ...equation.problem import Problem
from ...equation.traits import incidents, is_convective
from ...model.line import Line
from ...noise import SEED, Stream, normals
from ...plan.pilot import PATHS, Pilot
from ...runtime.refusal import UNTRANSFORMABLE
from ...scaling import Scaling, inverse
from .axis import axis_of
from .march import Lattice

COARSEST, FINEST = 32, 128  # the N between which the lattices grow finer
_NODES_PER_STEP = 128
_MOST_DIMENSIONS = 256
_COARSENESS, _WIDENING = np.array([1, 2, 4]), np.array([1, 1.25, 1.5])
_DEVIATIONS = 7.0  # of the noise, beyond the distance that the drift covers
_PECLET, _MOST_PECLET = 0.3, 0.5  # of the finest cell. Above 2 a front oscillates.
_PER_DEVIATION = 64  # cells, at the least
_STABLE = 0.8  # of the longest stable step
_MOST_STEPS = 300_000
_LEAST_GAIN = 0.3  # the least r − 1, if halving the cells divides the error by r
_ROUNDING = 8  # rounding errors in the span of g
_USEFUL = 0.1  # of that span: the most error that a table may have


def node_count(problem: Problem, N: int) -> int:
    """That of each lattice, or 0 unless u carries itself, and μ, σ and f state the equation."""
    is_plain = problem.step is None and problem.obstacle is None and not incidents(problem)
    is_plain = is_plain and problem.equations is None
    try:
        may_serve = is_plain and problem.d <= _MOST_DIMENSIONS and is_convective(problem)
    except UNTRANSFORMABLE:  # the checks of the run say why
        may_serve = False
    return may_serve * _NODES_PER_STEP * min(max(1 << (N - 1).bit_length(), COARSEST), FINEST)


def line_of(problem: Problem, pilot: Pilot, times: Array, spread: State | None) -> Line:
    """The table at these times, if the wave is strong and plane, and the lattices resolve it."""
    lattice, serves = _lattice(problem, pilot, node_count(problem, len(times) - 1), spread)
    coarsest = lattice.scaled(_COARSENESS[-1].item(), _WIDENING[-1].item())
    longest = _STABLE * lax.map(coarsest.stable_step, times)
    fewest = jnp.ceil(jnp.diff(times) / jnp.minimum(longest[1:], longest[:-1]))
    serves &= 16 * jnp.sum(fewest) <= _MOST_STEPS

    def table(level: tuple[Scalar, Scalar]) -> Float[Array, "n+1 nodes"]:
        coarseness, widening = level
        this = lattice.scaled(coarseness, widening)
        return this.march(times, (16 / coarseness**2 * fewest).astype(jnp.int32))

    def solved() -> Line:
        tables = lax.map(table, (_COARSENESS.astype(times.dtype), _WIDENING.astype(times.dtype)))
        span, middle = jnp.ptp(pilot.steering.span), lattice.nodes // 2
        value, error = _extrapolated(tables[:, 0, middle])
        rises = tables[:, 0, middle + 1] - tables[:, 0, middle - 1]
        across = lattice.axis.normal / lattice.spacing
        gradient = across * _extrapolated(rises / (2 * _COARSENESS).astype(rises.dtype))[0]
        rounded = _ROUNDING * (span + jnp.abs(value)) + jnp.abs(gradient) @ jnp.abs(problem.x0)
        error += jnp.finfo(span.dtype).eps * rounded
        line = Line(problem.x0, across, times, tables[0], value, gradient, error)
        is_useful = jnp.all(jnp.isfinite(tables)) & (error <= _USEFUL * span)
        return jax.tree.map(lambda a: jnp.where(is_useful, a, 0.0), line)

    unused = jax.tree.map(jnp.zeros_like, jax.eval_shape(solved))
    return lax.cond(serves, solved, lambda: unused)


def _lattice(
    problem: Problem, pilot: Pilot, nodes: int, spread: State | None
) -> tuple[Lattice, Array]:
    """The finest, and whether it would serve."""
    T, (low, high) = problem.T, pilot.steering.span[:, 0]
    noise = normals(SEED, Stream.START, jnp.arange(PATHS), 0, problem.d, T.dtype)
    x = problem.x0[None] + noise * (pilot.widths * (1 + jnp.sqrt(pilot.steering.peak)))[None]
    axis, shares = axis_of(problem, x), jnp.linspace(0, 1, PATHS, dtype=T.dtype)
    t, y = T * (shares * 37 % 1), low + (high - low) * shares

    viscosity = axis.viscosity(T / 2, problem.x0)
    deviation = jnp.sqrt(2 * viscosity * T)
    speed = jnp.max(jax.vmap(axis.speed)(t, x, y, 0 * y))
    width = jnp.maximum(deviation, jnp.linalg.norm(axis.normal * pilot.widths))
    reach = speed * T + _DEVIATIONS * width
    reach += 0 if spread is None else 2 * jnp.abs(axis.normal) @ spread
    spacing = jnp.minimum(_PECLET * viscosity / speed, deviation / _PER_DEVIATION)
    spacing = jnp.maximum(spacing * COARSEST * _NODES_PER_STEP, 2 * reach) / nodes
    is_plane = axis.is_whole(t, x, y, noise[:, 0] * (high - low) / deviation)
    resolves = spacing * speed <= _MOST_PECLET * viscosity
    return Lattice(axis, nodes, spacing, reach), pilot.steering.is_strong() & is_plane & resolves


def _extrapolated(levels: Float[Array, "3"]) -> tuple[Scalar, Scalar]:
    """The limit at second order, and what is left of it at the order that the levels show."""
    change, earlier = levels[0] - levels[1], levels[1] - levels[2]
    gain = jnp.clip(jnp.sign(change) * earlier * inverse(jnp.abs(change)) - 1, _LEAST_GAIN, 3)
    # At the full order the next term is of the fourth, and leaves 1/15 of this difference.
    difference = jnp.abs(4 * change - earlier) / 3
    return levels[0] + change / 3, difference / jnp.maximum(gain, gain**2)


def tabled(line: Line, empty: Fitted, widths: State, spread: State | None) -> Fitted:
    """A finished fit, whose slices say only when and where the table holds."""
    slices, times, values = empty.model.slices, line.times, line.values
    widths = jnp.sqrt(times / times[-1])[:, None, None] * widths + (
        0 if spread is None else spread / 4
    )
    scaling = Scaling(jnp.broadcast_to(line.centre, widths.shape), inverse(widths))
    slices = slices._replace(
        frame=slices.frame._replace(t=times[:, None], scaling=scaling),
        y_range=jnp.stack([jnp.min(values, axis=1), jnp.max(values, axis=1)], axis=1)[:, None],
        is_terminal=(times == times[-1])[:, None].astype(times.dtype),
    )
    stats = empty.stats | {"y_mean": values[:-1, values.shape[1] // 2]}
    model = dataclasses.replace(empty.model, slices=slices)
    return empty._replace(
        model=model, stats=stats, sweeps=empty.sweeps + 1, is_done=jnp.array(True)
    )
