"""`LocalRegression`: its options, and the order of a run."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..core.noise import Seed, Stream, normals
from ..equation.functions import traced
from ..equation.problem import Problem
from ..equation.steering import start_spread
from ..equation.traits import driver_reads, has_controlled_noise
from ..inputs import count
from ..memory import function_work
from ..runtime import flow
from ..runtime.arrays import is_numpy, xp
from ..runtime.execution import Execution
from . import lean, memory
from .control.plan import start_box
from .control.sweep import ControlSweep
from .fitted import Fitted
from .lattice.table import node_count
from .model.features import Basis, make_basis
from .model.slice import Model
from .mover import started
from .plan.grid import make_grid
from .plan.needs import known_needs
from .plan.pilot import Pilot
from .sweep.once import sweep_once
from .sweep.resize import resized
from .sweep.sweep import Sweep
from .sweep.swept import Swept, calls_for_another, is_misguided, nothing_swept
from .systems.components import changed, component_model
from .systems.plan import pilot_of
from .systems.sweep import SystemSweep

FEWEST_PARTICLES = 16
# The bias of a fit falls as 1/particles, and the noise of the fresh pass as 1/√M. So beyond this
# many the particles grow as √M, in powers of two so that few sizes are compiled.
_FULL_FIT = 1024
_WIDE = 400  # dimensions, above which each particle's gradient tells so much that a quarter will do
MOST_ANCHORS = 256
_MOST_SLICES = 512  # a finer grid reuses slices, whose error in time is by then negligible


class LocalRegression(eqx.Module):
    """The default scheme. Nothing here needs tuning; see `docs/method.md`.

    Args:
        features: `features(t, x)`, a scalar or a vector of your own features, used beside the
            built-in ones.
        anchors: the most plane ridges in a slice, each of which starts at an anchor particle. The
            default grows with the particles.
        directions: how many of them start along local slopes of g, found from its values alone.
        sweeps: the most backward sweeps. Later ones run only if the drift ∂f/∂z calls for them,
            or if u proves to keep the shape of g.
        fit_particles: particles in the sweep. The default is M up to 1024, and then the power
            of two nearest to 16·√M. Above 400 dimensions both bounds are a quarter of that.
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

    def particles(self, M: int, d: int) -> int:
        """The particles in the sweep."""
        most = max(_FULL_FIT, 2 ** math.ceil(math.log2(16 * math.sqrt(M)) - 0.5))
        return self.fit_particles or min(M, most if d <= _WIDE else most // 4)

    def anchor_count(self, M: int, d: int) -> int:
        """The plane ridges of each slice. They grow, and so do the particles for each."""
        root = math.sqrt(self.particles(M, d))
        return self.anchors or int(min(0.75 * root, root / 4 * d, MOST_ANCHORS))

    def numbers_held(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many floating-point numbers one device holds at once."""
        own = 0
        if self.features is not None:
            features = traced("features", self.features, problem.x0, problem.q)
            own = 3 * (features.output.size + 1) * (function_work(features) + problem.d)
        guided = self.sweeps > 1
        counts = (
            self.particles(M, problem.d),
            slice_count(problem, N),
            self.anchor_count(M, problem.d),
        )
        size = memory.Size(M, N, *counts, guided, own, node_count(problem, N))
        return memory.numbers_held(problem, size, execution)

    def numbers_taped(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many more it holds for a derivative."""
        return memory.numbers_taped(problem, M, N, execution)

    def options(self) -> dict[str, Any]:
        """The settings, for the record."""
        names = ("anchors", "directions", "sweeps", "fit_particles")
        return {name: getattr(self, name) for name in names} | {
            "features": self.features is not None
        }


def slice_count(problem: Problem, N: int) -> int:
    """The steps of the sweep. A stopping rule needs one for every step of the grid, as dates do."""
    return min(N, _MOST_SLICES) if problem.obstacle is None and problem.events is None else N


def steers(basis: Basis) -> bool:
    """Whether f, a lure or a control may lead the particles."""
    is_led = driver_reads(basis.problem)["z"] or has_controlled_noise(basis.problem)
    return is_led or basis.chart.value_gain is not None


def unfitted(
    problem: Problem,
    scheme: LocalRegression,
    M: int,
    N: int,
    times: Float[Array, " N+1"] | None,
    pilot: Pilot | None = None,
) -> Fitted:
    """The pilot, the grid, and an empty model."""
    pilot = pilot or pilot_of(problem, xp.asarray(N, problem.T.dtype))
    if is_numpy():
        pilot = pilot._replace(needs=known_needs(pilot.needs))
    grid = make_grid(problem, pilot, N, times)
    particles = scheme.particles(M, problem.d)
    basis = make_basis(problem, scheme.features, pilot.widths, pilot.extreme, particles)
    wall_noise = None if pilot.survey is None else pilot.survey.wall_noise
    basis = dataclasses.replace(basis, chart=pilot.needs.chart, wall_noise=wall_noise)
    n = slice_count(problem, N)
    kept = -(-np.arange(n + 1) * N // n)
    swept = nothing_swept(basis, n, particles, scheme.anchor_count(M, problem.d))
    return Fitted(
        Model(basis, grid.times[kept], grid.exercise[kept], swept.slices), swept, grid, pilot
    )


def adopt(empty: Fitted, smaller: Fitted) -> Fitted:
    """An empty model takes over what a smaller fit has learnt."""
    like = component_model(empty.model, 0)
    slices = changed(lambda old: resized(old, like), smaller.model).slices
    model = dataclasses.replace(empty.model, slices=slices)
    records, n = smaller.swept.records, len(model.times) - 1
    records = records.holding(records.data[np.arange(n) * len(records.data) // n])
    swept = empty.swept._replace(slices=model.slices, records=records, sweeps=smaller.swept.sweeps)
    return empty._replace(model=model, swept=swept)


def sweep_again(
    last: Fitted,
    scheme: LocalRegression,
    seed: Seed,
    M: int,
    spread: Float[Array, " d"] | None,
    execution: Execution,
    may_scout: ArrayLike = False,
) -> Fitted:
    """One backward sweep, which starts from the last. One that will be repeated may be rough."""
    model, problem = last.model, last.model.basis.problem
    allowed = scheme.particles(M, problem.d)
    particles = execution.particles(lean.PARTICLES if model.basis.is_lean else allowed)
    x = xp.broadcast_to(problem.x0, (len(particles), problem.d))
    needed, kind = start_spread(problem), Sweep if problem.system is None else SystemSweep
    if has_controlled_noise(problem):
        needed, kind = start_box(problem, last.pilot.widths, model.basis.chart), ControlSweep
    if needed is not None:
        spread = needed if spread is None else xp.maximum(spread, needed)
    if spread is not None:
        x = x + spread * (
            2 * xp.ndtr(normals(seed, Stream.START, particles, 0, problem.d, x.dtype)) - 1
        )
    x = started(problem, x)
    sweep = kind(
        basis=model.basis,
        seed=seed,
        times=model.times,
        exercise=model.exercise,
        particles=particles,
        pilot=last.pilot,
        scouts_from=xp.where(may_scout, last.swept.next_allowed_lag(), xp.inf),
        directions=scheme.directions,
        allowed=allowed,
        from_a_point=spread is None,
    )
    guided = steers(model.basis)
    return last.after(sweep_once(sweep, execution.shard(x), last.swept, guided, execution))


def fit_model(
    empty: Fitted,
    scheme: LocalRegression,
    seed: Seed,
    M: int,
    spread: Float[Array, " d"] | None,
    execution: Execution,
) -> Fitted:
    """Sweep, and again with a better drift or lead while that helps. A table needs none."""

    def again(last: Swept) -> Swept:
        return sweep_again(empty.after(last), scheme, seed, M, spread, execution).swept

    def unfinished(last: Swept) -> Array:
        return (last.sweeps == 0) | ((last.sweeps < scheme.sweeps) & calls_for_another(last))

    return empty.after(flow.while_loop(unfinished, again, empty.swept))


def may_be_lean(empty: Fitted, scheme: LocalRegression, M: int, spread: Array | None) -> bool:
    """Whether a lean model may be tried first. Sizes that the user has chosen are kept."""
    choices = scheme.features, scheme.anchors, scheme.fit_particles, spread
    problem = empty.model.basis.problem
    is_default = all(choice is None for choice in choices)
    has_room = scheme.particles(M, problem.d) >= lean.PARTICLES
    return is_default and has_room and lean.may_suit(problem) and flow.may_hold(lean.suits(empty))


def fit_lean(
    empty: Fitted, scheme: LocalRegression, seed: Seed, M: int, execution: Execution
) -> Fitted:
    """A finished fit if a lean model does as well as a whole one would, and otherwise `empty`.

    Under a trace both must have one shape, so the lean model is filled up with zeros.
    """
    small = lean.emptied(empty)

    def swept() -> Swept:
        return sweep_again(small, scheme, seed, M, None, execution).swept

    small = small.after(flow.cond(lean.suits(empty), swept, lambda: small.swept))
    has_served = (small.swept.sweeps > 0) & (small.swept.status == 0) & ~is_misguided(small.swept)
    small = lean.filled_in(small, empty.model)
    if is_numpy():
        return small if has_served else empty
    whole = adopt(empty, small).swept._replace(allowed_lag=small.swept.allowed_lag)
    return empty.after(flow.select(has_served, whole, empty.swept))
