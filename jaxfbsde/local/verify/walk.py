"""One batch of fresh paths, from x0 to T: their noise, and the nodes at which they stop."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Scalar

from ...core.noise import Seed, Stream, bridge, noises
from ...core.paths import clipped
from ...equation.problem import Problem
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.fusion import copied
from ...runtime.kernels import Kernel
from ..model.slice import Model
from ..plan.grid import Grid
from ..plan.needs import Needs
from ..scaling import inverse
from .curvature import Traces, path_signs
from .strata import Strata, Turn
from .visit import Lanes, Leg, Node, Sum, Terrain, Walker, finish, gathered, starting, visit

LONGEST = 4  # steps of the grid between two nodes of a walk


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


class Course(NamedTuple):
    """What every batch of a fresh pass shares."""

    problem: Problem
    model: Model
    grid: Grid
    needs: Needs
    seed: Seed
    traces: Traces | None  # None goes without the curvature controls
    hedged: bool = True  # whether Z·ΔW is subtracted

    def terrain(self) -> Terrain:
        """What a visit needs at every node."""
        basis, T = self.model.basis, self.grid.times[-1]
        boldest = basis.chart.boldest(self.model.slice(-2).y_range, T)
        return Terrain(self.problem, basis, self.needs, self.seed, boldest, self.hedged)

    def leg(self, j: Array, k: Array, count: Array) -> Leg:
        """What it needs on the way from node j to node k."""
        (times, exercise), slices = self.grid, self.model.slices
        row, lengths = j * (len(self.model.times) - 1) // (len(times) - 1), None
        data, traces = copied(jax.tree.map(lambda a: a[row], (slices.data, self.traces)), row)
        if self.needs.substeps is not None:
            lengths = xp.diff(clipped(times, j + xp.arange(LONGEST + 1)))
        span = times[j], times[k] - times[j]
        return Leg(j, k, count, *span, exercise[j], lengths, slices.holding(data), traces)


class _Level(NamedTuple):
    """The lanes on one set of nodes, and the noise since they left the last of those."""

    walkers: Walker
    j: Int[Array, ""]
    count: Int[Array, ""]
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
    problem, _, (times, exercise), needs, seed, traces, _ = course
    N, B, dtype = len(times) - 1, len(lanes.before), problem.x0.dtype
    signs = None if traces is None else path_signs(problem, seed, lanes.after)
    visit_at = visit.given(course.terrain(), lanes, signs)
    counts = problem.q, int(problem.audible.sum())
    still, nothing = xp.zeros((B, problem.q), dtype), xp.zeros(3, dtype)

    def move(level: _Level, k: Array) -> tuple[_Level, Array]:
        walkers, j, count, dw, pieces = level

        def gather_and_visit(turn: Array, state: tuple) -> tuple:
            """The first turn stays at the node, to settle the step that led there."""
            assert flocks is not None
            before, leg = state[0], course.leg(j, xp.where(turn == 0, j, k), count)
            after, sums = visit_at(leg, before, flow.select(turn == 0, still, dw), pieces)
            now = leg.fitted.unpack().moment(leg.is_date)
            gather = functools.partial(gathered, problem, flocks.size, now, before, after)
            return flow.cond(turn == 0, gather, lambda: after), sums

        if flocks is None:
            walkers, sums = visit_at(course.leg(j, k, count), walkers, dw, pieces)
        else:
            first = 1 - (flocks.are_wanted & (exercise[j] | (j == N))).astype(np.int32)
            walkers, sums = flow.fori_loop(first, np.int32(2), gather_and_visit, (walkers, nothing))
        return _Level(walkers, k, count + 1, still, pieces), sums

    def step(carry: tuple, k: Array) -> tuple[tuple, list[Array]]:
        states, ends, along = carry
        # One step more than the grid has, of length zero, asks the model at T.
        to = xp.minimum(k, N)
        paths = xp.where(k <= lanes.branch, lanes.before, lanes.after)
        turn = None if strata is None else strata.turn(times, to)
        lengths = times[to] - times[to - 1], times[-1] - times[to - 1]
        dw, ends, along = _draw(counts, seed, paths, k, *lengths, ends, turn, along)

        def take(level: _Level, nodes: Array) -> tuple[_Level, Array]:
            level = level._replace(dw=level.dw + dw)
            if level.pieces is not None:
                row = xp.minimum(k - level.j - 1, LONGEST - 1)
                level = level._replace(pieces=xp.placed(level.pieces, np.s_[:, row], dw))
            return flow.cond(nodes[to], lambda: move(level, to), lambda: (level, nothing))

        states, sums = zip(*map(take, states, levels), strict=True)
        return (states, ends, along), list(sums)

    pieces = None if needs.substeps is None else xp.zeros((B, LONGEST, problem.q), dtype)
    start = _Level(starting(problem, B), np.int32(0), np.int32(0), still, pieces)
    carry = (start,) * len(levels), lanes.ends, xp.zeros(B, dtype)
    (last, *_), trails = flow.scan(
        flow.checkpoint(step), carry, xp.arange(1, N + 2, dtype=np.int32)
    )
    return [
        Walked(*finish(problem, level.walkers), trail)
        for level, trail in zip(last, trails, strict=True)
    ]


@Kernel
def _draw(
    counts: tuple[int, int],
    seed: Seed,
    paths: Int[Array, " B"],
    k: Array,
    length: Scalar,
    left: Scalar,
    ends: Array | None,
    turn: Turn | None,
    along: Array,
) -> tuple[Array, Array | None, Array]:
    """The increments over step k, of so many noises of which so many are audible.

    With them come the rests of the bridges to the `ends`, and `along` the strata.
    """
    noise = noises(seed, Stream.FRESH, paths, k, np.arange(counts[0]) < counts[1], length.dtype)
    if ends is not None:
        noise, ends = bridge(noise, ends, lax.stop_gradient(length * inverse(left)))
    if turn is not None:
        noise, along = turn.step(noise, along)
    return jnp.sqrt(length) * noise, ends, along
