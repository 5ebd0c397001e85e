"""One batch of fresh paths, from x0 to T: their noise, and the nodes that they visit."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool

from ..dynamics.diffusion import Noise
from ..equation.system import components
from ..equation.traits import has_controlled_noise
from ..equation.transition import Increments
from ..noise import MOST_MERGED, Stream, noises
from ..runtime.loops import row_of
from .exercise import regrouped
from .lanes import Course, Lanes, Leg, Walker
from .strata import Bridges
from .visit import Visit, Walked, finished


class Walk(NamedTuple):
    """A batch, and the source of its noise."""

    visit: Visit
    lanes: Lanes
    bridges: Bridges | None

    def __call__(
        self, nodes: Bool[Array, " N+1"], nesting: tuple[int, Array] | None = None
    ) -> tuple[Walked, Array]:
        """Each lane's result on the marked nodes, and the totals of the sums and of Γ at each node.

        `nesting` holds the size of the groups of a nested simulation, and whether that is wanted.
        """
        course, transition, _ = self.visit
        problem, (times, _, N), dtype = course.problem, course.grid, course.grid.times.dtype
        B, numbers = len(self.lanes.path), jnp.arange(len(times), dtype=jnp.int32)
        signs = None
        if course.traces is not None:
            paths = self.lanes.path_to(N + 1)
            signs = jnp.sign(
                noises(transition.seed, Stream.SIGNS, paths, 0, problem.driving, dtype)
            )
        departures = lax.cummax(jnp.where(nodes, numbers, 0))
        counts = jnp.cumsum(nodes, dtype=jnp.int32)
        room = 1 if course.resolution.substeps is None else MOST_MERGED
        nothing = jnp.zeros((3, components(problem)), dtype)

        def move(walkers: Walker, pieces: Array, leg: Leg, paths: Array) -> tuple[Walker, Array]:
            edges = (
                jnp.stack([leg.j, leg.k])
                if room == 1
                else leg.j + np.arange(room + 1, dtype=np.int32)
            )

            def visit(walkers: Walker, leg: Leg, decides: Array) -> Walker:
                lengths = jnp.diff(times[jnp.minimum(edges, leg.k)])
                used = jnp.maximum(leg.k - leg.j, 1)

                def one(
                    lane: Lanes, walker: Walker, path: Array, rows: Array, signs: Noise | None
                ) -> Walker:
                    return self.visit(
                        leg,
                        decides,
                        lane,
                        walker,
                        Increments(path, leg.j, used, lengths, rows),
                        signs,
                    )

                return jax.vmap(one)(self.lanes, walkers, paths, pieces, signs)

            def twice(turn: Array, walkers: Walker) -> Walker:
                """The first turn stays at the node, so that the groups can start from there."""
                assert nesting is not None
                walkers = visit(
                    walkers, leg._replace(k=jnp.where(turn == 0, leg.j, leg.k)), turn > 0
                )
                return lax.cond(turn == 0, lambda: regrouped(walkers, nesting[0]), lambda: walkers)

            if nesting is None:
                after = visit(walkers, leg, jnp.array(True))
            else:
                regroups = nesting[1] & (leg.is_date | (leg.j == N))
                after = lax.fori_loop(1 - regroups.astype(jnp.int32), 2, twice, walkers)
            return after, jnp.sum(after.trail, axis=0, where=self.lanes.is_counted[:, None, None])

        def step(state: tuple, k: Array) -> tuple[tuple, Array]:
            """Add one step's noise, and move on if that completes a leg."""
            (walkers, pieces, rest), j, to = state, departures[k - 1], jnp.minimum(k, N)
            paths = self.lanes.path_to(to)
            xi = noises(transition.seed, Stream.FRESH, paths, k, problem.driving, dtype)
            if self.bridges is not None:
                xi, rest = self.bridges.step(lax.stop_gradient(times), to, xi, rest)
            dw = jnp.sqrt(times[to] - times[to - 1]) * xi * (k <= N).astype(dtype)
            is_place = np.arange(room, dtype=np.int32) == jnp.minimum(k - j - 1, room - 1)
            pieces = jnp.where(k - j > 1, pieces, 0.0) + jnp.where(
                is_place[:, None], dw[:, None], 0.0
            )
            given = walkers, pieces, _leg(course, j, to, counts[k - 1] - 1), paths
            walkers, totals = lax.cond(
                nodes[to], move, lambda walkers, *_: (walkers, nothing), *given
            )
            return (walkers, pieces, rest), totals

        def step_or_wait(state: tuple, k: Array) -> tuple[tuple, Array]:
            """One step more than the grid has, of length zero, asks the model at T."""
            return lax.cond(k <= N + 1, step, lambda state, k: (state, nothing), state, k)

        still = jnp.zeros((B, room, problem.q), dtype)
        start = jax.vmap(self.visit.starting)(self.lanes), still, still[:, 0]
        (walkers, *_), trail = lax.scan(jax.checkpoint(step_or_wait), start, numbers + 1)
        return jax.vmap(functools.partial(finished, problem))(walkers), trail


def _leg(course: Course, j: Array, k: Array, number: Array) -> Leg:
    model, grid = course.model, course.grid
    row = grid.row(j, course.thinned)
    ahead = (
        model.slice(grid.row(k, course.thinned)) if has_controlled_noise(course.problem) else None
    )
    return Leg(
        j,
        k,
        number,
        grid.times[j],
        grid.exercise[j],
        model.slice(row),
        row_of(course.traces, row),
        ahead,
    )
