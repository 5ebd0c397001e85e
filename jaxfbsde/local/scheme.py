"""`LocalRegression`: its options, and the order of a run."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from ..core.noise import Seed, Stream, normals
from ..equation.functions import traced
from ..equation.problem import Problem, driver_reads
from ..inputs import count
from ..memory import function_work
from ..runtime.execution import Execution
from . import memory
from .model.features import make_basis
from .model.slice import Model
from .plan.grid import Grid, make_grid
from .plan.pilot import Pilot, look
from .sweep.sweep import Sweep, Swept, sweep_until_guided

FEWEST_PARTICLES = 16
# The fit's noise is soon far below that of the fresh pass, so above this many particles only a
# quarter of any more go to the sweep, where each costs most.
_FULL_FIT = 1024
_MOST_ANCHORS = 256
_MOST_SLICES = 512  # a finer grid reuses slices, whose error in time is by then negligible


class LocalRegression(eqx.Module):
    """The default scheme. Nothing here needs tuning; see `docs/method.md`.

    Args:
        features: `features(t, x)`, a scalar or a vector of your own features, used beside the
            built-in ones.
        anchors: the most anchors that a fit may use. The default grows with the particles.
        directions: how many leading directions of ∇u serve as features.
        sweeps: the most backward sweeps. Later ones run only if the drift ∂f/∂z calls for them.
        fit_particles: particles in the sweep. The default is M up to 1024, and then M/4.
    """

    features: Callable | None
    anchors: int | None = eqx.field(static=True)
    directions: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    fit_particles: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        features: Callable | None = None,
        anchors: int | None = None,
        directions: int = 4,
        sweeps: int = 4,
        fit_particles: int | None = None,
    ) -> None:
        self.features = features
        self.anchors = None if anchors is None else count("anchors", anchors, 1)
        self.directions = count("directions", directions, 1)
        self.sweeps = count("sweeps", sweeps, 1)
        self.fit_particles = (
            None
            if fit_particles is None
            else count("fit_particles", fit_particles, FEWEST_PARTICLES)
        )

    def particles(self, M: int) -> int:
        """The particles in the sweep."""
        return self.fit_particles or max(min(M, _FULL_FIT), M // 4)

    def anchor_count(self, M: int, d: int) -> int:
        """The plane ridges of each slice. They grow, and so do the particles for each."""
        root = math.sqrt(self.particles(M))
        return self.anchors or int(min(0.75 * root, root / 4 * d, _MOST_ANCHORS))

    def numbers_held(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many floating-point numbers one device holds at once."""
        own = 0
        if self.features is not None:
            features = traced("features", self.features, problem.x0, problem.q)
            own = 3 * (features.output.size + 1) * (function_work(features) + problem.d)
        guided = self.sweeps > 1 and driver_reads(problem)["z"]
        counts = self.particles(M), slice_count(problem, N), self.anchor_count(M, problem.d)
        return memory.numbers_held(problem, memory.Size(M, N, *counts, guided, own), execution)

    def numbers_taped(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many more it holds for a derivative."""
        return memory.numbers_taped(problem, M, N, execution)

    def options(self) -> dict[str, Any]:
        """The settings, for the record."""
        names = ("anchors", "directions", "sweeps", "fit_particles")
        return {name: getattr(self, name) for name in names} | {
            "features": self.features is not None
        }


class Fitted(NamedTuple):
    """All that the fresh pass needs."""

    model: Model
    swept: Swept
    grid: Grid
    pilot: Pilot


def slice_count(problem: Problem, N: int) -> int:
    """The steps of the sweep. A stopping rule needs one for every step of the grid."""
    return N if problem.obstacle is not None else min(N, _MOST_SLICES)


def fit_model(
    problem: Problem,
    scheme: LocalRegression,
    seed: Seed,
    M: int,
    N: int,
    times: Float[Array, " N+1"] | None,
    spread: Float[Array, " d"] | None,
    execution: Execution,
) -> Fitted:
    """The pilot, the grid and the sweeps."""
    dtype = problem.x0.dtype
    pilot = look(problem, seed, N)
    grid = make_grid(problem, pilot, N, times)
    basis = make_basis(problem, scheme.features, pilot.widths, pilot.extreme)

    particles = execution.particles(scheme.particles(M))
    x = jnp.broadcast_to(problem.x0, (len(particles), problem.d))
    if spread is not None:
        x += spread[None] * (
            2 * ndtr(normals(seed, Stream.START, particles, 0, problem.d, dtype)) - 1
        )
    n = slice_count(problem, N)
    kept = -(-np.arange(n + 1) * N // n)
    sweep = Sweep(
        basis=basis,
        seed=seed,
        times=grid.times[kept],
        exercise=grid.exercise[kept],
        particles=particles,
        jumps=pilot.jumps,
        anchors=scheme.anchor_count(M, problem.d),
        directions=scheme.directions,
        from_a_point=spread is None,
    )
    sweeps = scheme.sweeps if driver_reads(problem)["z"] else 1
    swept = sweep_until_guided(sweep, execution.shard(x), sweeps, execution)
    return Fitted(Model(basis, sweep.times, sweep.exercise, swept.slices), swept, grid, pilot)
