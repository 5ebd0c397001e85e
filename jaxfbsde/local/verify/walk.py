"""One batch of fresh paths, from x0 to T: their noise, and the nodes at which they stop."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import MOST_MERGED, Seed, Stream, bridge, noises, strata_for
from ...core.paths import clipped
from ...equation.problem import Problem, undriven
from ...equation.traits import has_controlled_noise, value_shape
from ...runtime import kernels
from ...runtime.arrays import is_numpy, xp
from ..model.slice import Model
from ..plan.grid import Grid
from ..plan.needs import Needs
from ..scaling import inverse
from ..systems import visit as system_visiting
from . import visit as visiting
from .curvature import Traces, path_signs
from .strata import Strata, Turn, turn_at
from .visit import gathered
from .walker import Lanes, Leg, Node, Sum, Terrain, Walker

_LONGEST_CHUNK, _CHUNK_NUMBERS = 17, 2**19  # in steps, and in steps × lanes × noises


class Flocks(NamedTuple):
    """Neighbouring lanes that start again from the first of them, on each exercise date."""

    size: int
    are_wanted: Bool[Array, ""]


class Walked(NamedTuple):
    """Each lane's result. The `branch_` fields tell where it branched, and with what discount."""

    start: Float[Array, " B"]
    lower: Sum
    upper: Float[Array, " B"]
    end: Float[Array, "B d"]
    end_discount: Float[Array, " B"]
    branch_node: Node
    branch_discount: Float[Array, " B"]
    status: Int[Array, " B"]
    trail: Float[Array, "N+1 3"]  # the lanes' total `Sum` and discount at each node
    increments: Float[Array, "B blocks q"] | None  # of W, over the blocks of the strata


class Course(NamedTuple):
    """What every batch of a fresh pass shares."""

    problem: Problem
    model: Model
    grid: Grid
    needs: Needs
    drift_squared: Scalar  # as in `Swept`
    seed: Seed
    traces: Traces | None  # None goes without the curvature controls
    paths: int  # the plain ones, in all the batches
    hedged: bool = True  # whether Z·ΔW is subtracted


class _Batch(NamedTuple):
    """What the steps of one batch share. None of it has the length of the grid."""

    terrain: Terrain
    lanes: Lanes
    signs: Float[Array, "B q"] | None
    flocks: Flocks | None


class _Source(NamedTuple):
    """What its noise is made from."""

    seed: Seed
    lanes: Lanes
    strata: Strata | None
    audible: int  # noises


class _Tick(NamedTuple):
    """Step k of the grid, as the noise sees it."""

    k: Int[Array, ""]
    length: Scalar
    share: Scalar  # of the time left
    turn: Turn
    is_real: Bool[Array, ""]  # and not the one past T


class _Stride(NamedTuple):
    """The same step, as one level sees it."""

    is_last: Bool[Array, ""]  # of a leg
    place: Int[Array, ""]  # in the leg
    gathers: Bool[Array, ""]  # flocks, at the leg's start
    leg: Leg


class _Level(NamedTuple):
    """The lanes on one set of nodes, and the noise since they left the last of those."""

    walkers: Walker
    dw: Float[Array, "B q"]
    pieces: Float[Array, "B steps q"] | None  # step by step, if the steps are cut


def walk(
    course: Course,
    lanes: Lanes,
    levels: Sequence[Bool[Array, " N+1"]],
    flocks: Flocks | None = None,
    strata: Strata | None = None,
) -> list[Walked]:
    """Walk the lanes on the same noise over the nodes that each of the levels marks."""
    problem, model, grid, needs, drift_squared, seed, traces, paths, hedged = course
    B, dtype = len(lanes.before), problem.x0.dtype
    boldest = model.basis.chart.boldest(model.slice(-2).y_range, grid.times[-1])
    terrain = Terrain(
        problem, model.basis, needs, seed, boldest, drift_squared, hedged, strata_for(paths)
    )
    signs = None if traces is None else path_signs(problem, seed, lanes.after)
    shared = (
        _Source(seed, lanes, strata, int(problem.audible.sum())),
        _Batch(terrain, lanes, signs, flocks),
    )
    pieces = None if needs.substeps is None else xp.zeros((B, MOST_MERGED, problem.q), dtype)
    start = _Level(_steps(problem).starting(problem, B), xp.zeros((B, problem.q), dtype), pieces)
    sums = None if strata is None else xp.zeros_like(strata.drifts)
    state = (lanes.ends, xp.zeros(B, dtype), sums), [start] * len(levels)
    # One step more than the grid has, of length zero, asks the model at T.
    steps = xp.arange(1, len(grid.times) + 1, dtype=np.int32)
    strides = [functools.partial(_stride, course, _departures(nodes)) for nodes in levels]
    fold = _in_chunks if is_numpy() else _in_one_scan
    (rests, last), trails = fold(
        *shared, functools.partial(_tick, grid.times), strides, state, steps
    )
    return [
        Walked._make((*_steps(problem).finish(undriven(problem), level.walkers), trail, rests[-1]))
        for level, trail in zip(last, trails, strict=True)
    ]


def _steps(problem: Problem) -> Any:
    """The module that has `starting`, `visit` and `finish` for this kind of problem."""
    return visiting if problem.system is None else system_visiting


def _in_one_scan(
    source: _Source, batch: _Batch, tick: Callable, strides: list, state: tuple, steps: Array
) -> tuple[tuple, list[Array]]:
    def step(state: tuple, k: Array) -> tuple[tuple, list[Array]]:
        rests, dw = _draw(source, state[0], tick(k))
        pairs = zip(state[1], strides, strict=True)
        taken = [_take(batch, level, (stride(k), dw)) for level, stride in pairs]
        return (rests, [level for level, _ in taken]), [sums for _, sums in taken]

    return lax.scan(jax.checkpoint(step), state, steps)


def _in_chunks(
    source: _Source, batch: _Batch, tick: Callable, strides: list, state: tuple, steps: Array
) -> tuple[tuple, list[Array]]:
    """The same, by kernels that take a fixed number of steps."""
    (rests, levels), trails = state, []
    still = levels[0].dw
    nothing = np.zeros((3, *value_shape(batch.terrain.problem)), still.dtype)
    length = min(max(_CHUNK_NUMBERS // still.size, 1), _LONGEST_CHUNK)
    for first in range(0, len(steps), length):
        ks, count = clipped(steps, first + np.arange(length)), min(length, len(steps) - first)
        rests, dw = kernels.fold(_draw, source, rests, tick(ks), count, still)
        pairs = zip(levels, strides, strict=True)
        taken = [
            kernels.fold(_take, batch, level, (stride(ks), dw), count, nothing)
            for level, stride in pairs
        ]
        levels = [level for level, _ in taken]
        trails.append([np.asarray(sums)[:count] for _, sums in taken])
    return (rests, levels), list(np.concatenate(trails, axis=1))


def _tick(times: Float[Array, " N+1"], k: Array) -> _Tick:
    to = xp.minimum(k, len(times) - 1)
    length = times[to] - times[to - 1]
    share = xp.stop_gradient(length * inverse(times[-1] - times[to - 1]))
    return _Tick(k, length, share, turn_at(times, to), k == to)


def _departures(nodes: Bool[Array, " N+1"]) -> tuple[Array, Array, Array]:
    """The nodes; and for each place on the grid the last of them, and how many came before that."""
    last = xp.cummax(xp.where(nodes, xp.arange(len(nodes), dtype=np.int32), 0))
    return nodes, last, xp.cumsum(nodes, dtype=np.int32) - 1


def _stride(course: Course, departures: tuple[Array, Array, Array], k: Array) -> _Stride:
    (times, exercise), slices, (nodes, last, counts) = course.grid, course.model.slices, departures
    N = len(times) - 1
    j, to, lengths = last[k - 1], xp.minimum(k, N), None
    row = j * (len(course.model.times) - 1) // N
    data, traces = jax.tree.map(lambda rows: rows[row], (slices.data, course.traces))
    if course.needs.substeps is not None:
        lengths = xp.diff(clipped(times, j[..., None] + xp.arange(MOST_MERGED + 1, dtype=np.int32)))
    span = times[j], times[to] - times[j]
    leg = Leg(j, to, counts[k - 1], *span, exercise[j], lengths, slices.holding(data), traces)
    if has_controlled_noise(course.problem):
        leg = leg._replace(ahead=slices.holding(slices.data[to * (len(slices.data) - 1) // N]))
    return _Stride(nodes[to], k - j - 1, exercise[j] | (j == N), leg)


def _draw(source: _Source, rests: tuple, tick: _Tick) -> tuple[tuple, Float[Array, "B q"]]:
    """The increments of one step.

    `rests` holds those of the bridges to the ends and the strata, and the sums over the blocks.
    """
    (seed, lanes, strata, audible), (ends, along, sums) = source, rests
    paths = lanes.path(tick.k)
    is_audible = np.arange(lanes.kick.shape[1]) < audible
    noise = noises(seed, Stream.FRESH, paths, tick.k, is_audible, along.dtype)
    if ends is not None:
        noise, ends = bridge(noise, ends, tick.share)
    if strata is None:
        return (ends, along, sums), jnp.sqrt(tick.length) * noise
    noise, along = strata.step(tick.turn, noise, along)
    dw = jnp.sqrt(tick.length) * noise + tick.length * strata.drifts[:, tick.turn.block]
    return (ends, along, sums.at[:, tick.turn.block].add(jnp.where(tick.is_real, dw, 0.0))), dw


def _take(batch: _Batch, level: _Level, row: tuple[_Stride, Array]) -> tuple[_Level, Array]:
    """Add one step's noise, and move on if that completes a leg."""
    (terrain, lanes, signs, flocks), (stride, more) = batch, row
    leg, dw, visit = stride.leg, level.dw + more, _steps(terrain.problem).visit
    nothing = jnp.zeros((3, *value_shape(terrain.problem)), more.dtype)
    pieces = None if level.pieces is None else level.pieces.at[:, stride.place].set(more)

    def gather_and_visit(turn: Array, state: tuple) -> tuple:
        """The first turn stays at the node, to settle the step that led there."""
        assert flocks is not None
        before, stays = state[0], turn == 0
        short = leg._replace(k=jnp.where(stays, leg.j, leg.k), dt=jnp.where(stays, 0.0, leg.dt))
        short = short if terrain.problem.events is None else short._replace(stays=stays)
        after, sums = visit(terrain, lanes, signs, short, before, jnp.where(stays, 0.0, dw), pieces)
        now = leg.fitted.unpack().moment(leg.is_date)
        gather = functools.partial(gathered, terrain.problem, flocks.size, now, before, after)
        return lax.cond(stays, gather, lambda: after), sums

    def move() -> tuple[_Level, Array]:
        if flocks is None:
            walkers, sums = visit(terrain, lanes, signs, leg, level.walkers, dw, pieces)
        else:
            first = 1 - (flocks.are_wanted & stride.gathers).astype(int)
            walkers, sums = lax.fori_loop(first, 2, gather_and_visit, (level.walkers, nothing))
        return _Level(walkers, jnp.zeros_like(dw), pieces), sums

    return lax.cond(stride.is_last, move, lambda: (_Level(level.walkers, dw, pieces), nothing))
