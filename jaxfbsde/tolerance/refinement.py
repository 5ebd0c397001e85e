"""Two independent fits of one size, and then as many rounds of fresh paths as are wanted.

The pairs of fits are numbered, and each has its own noise.
"""

import concurrent.futures
import dataclasses
import itertools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..backward.sweep import Fitted
from ..core.paths import clipped
from ..correction.estimate import Tally, confirm, no_tally, noise_parts
from ..pipeline import Plan, Run, chart_course, conclude, correct, first_round, paired_fit, plan_of
from ..plan.pilot import Pilot
from ..regression.start import resized
from ..request import Request, memory_needed
from ..results.solution import Settings, Solution
from ..runtime.stages import Stage
from ..runtime.workers import cores, side_by_side
from ..scaling import inverse
from ..schemes.local import LocalRegression
from ..staging import prepare_stages, run_of, trimmed

_MORE_PROBES = 8  # so that the paths and the probes of a round cost about the same
_RAREST = 8  # neither waits for more rounds than this, since its noise may have a heavy tail


class Fits(NamedTuple):
    """The two fits, and what they cost."""

    run: Run
    plan: Plan
    fits: tuple[Fitted, ...]
    compile_seconds: float
    sweep_seconds: float  # of one sweep


@dataclasses.dataclass
class Schedule:
    """Gives each round to the paths or to the probes, whichever would lower the bar more."""

    paths: int = 0  # rounds so far
    probes: int = 0
    noises: tuple[float, float] | None = None  # until they are known, a round takes both

    def next_round(self) -> tuple[bool, bool]:
        """Whether to walk paths now, and whether probes."""
        wanted = True, True
        if self.noises is not None:
            of_paths, of_probes = self.noises
            probing = of_probes * self.paths**0.5 > of_paths * self.probes**0.5
            probing |= self.paths >= _RAREST * self.probes
            probing &= self.probes < _RAREST * self.paths
            wanted = not probing, probing
        self.paths += wanted[0]
        self.probes += wanted[1]
        return wanted


def fit_twice(
    ready: Request, limit: float, pilot: Pilot, number: int, last: Fits | None, deadline: float
) -> Fits:
    """Each fit starts from its own predecessor, and sweeps until its particles are well placed."""
    assert isinstance(scheme := ready.scheme, LocalRegression)
    run, began, durations = run_of(ready, is_plain=True), time.monotonic(), []
    paths = min(ready.settings.M, run.size.paths)
    probes = run.size.probes and run.size.probes_for(_MORE_PROBES * paths)
    run = run.replace(size=dataclasses.replace(run.size, paths=paths, probes=probes))
    concurrent.futures.wait(prepare_stages(run, memory_needed(ready), limit, paired_fit))
    (plan, empty), compiled = plan_of(run, pilot), time.monotonic()

    def one(chain: int) -> Fitted:
        fitted = empty if last is None else _adopted(empty, last.fits[chain])
        for _ in range(scheme.sweeps):
            start, label = time.monotonic(), np.array([number, chain], np.int32)
            fitted = paired_fit(run, plan, fitted, label, np.int32(int(fitted.sweeps) + 1))
            is_done = bool(fitted.is_done)
            durations.append(time.monotonic() - start)
            if is_done or time.monotonic() >= deadline:
                break
        return fitted

    fits = tuple(side_by_side(one, range(2)))
    return Fits(run, plan, fits, compiled - began, max(durations) * 2 / min(cores(), 2))


def refine(settings: Settings, number: int, fits: Fits) -> Iterator[tuple[Tally, Solution]]:
    """The tally and the solution, after each further round through both fits."""
    run, plan, both, *_ = fits
    shown = next((fitted for fitted in both if int(fitted.status)), both[0])
    courses, schedule = [chart_course(plan, fitted) for fitted in both], Schedule()
    totals = [no_tally(run.problem, run.size.steps + 1)] * 2
    for turn in itertools.count(1):
        counts = np.multiply(schedule.next_round(), (run.size.paths, run.size.probes))

        def more(
            chain: int, turn: int = turn, counts: Any = counts, totals: list = totals
        ) -> Tally:
            rounds = first_round(run, (number, 2 * turn + chain), *counts)
            return correct(run, plan, courses[chain], rounds._replace(tally=totals[chain]))

        totals = list(side_by_side(more, range(2)))
        tally, noises = _confirmed(plan, *totals)
        solution = trimmed(conclude(run, plan, shown, tally), run)
        error, y0, noises, tally = jax.device_get((solution.error, solution.y0, noises, tally))
        worst = np.argmax(np.ravel(error) / (np.abs(np.ravel(y0)) + 1e-30))
        schedule.noises = (noises[0][worst], noises[1][worst]) if run.size.probes else None
        yield (
            tally,
            solution.replace(
                settings=dataclasses.replace(settings, M=int(np.max(tally.correction.n)))
            ),
        )


@Stage
def _confirmed(plan: Plan, a: Tally, b: Tally) -> tuple[Tally, tuple]:
    return (tally := confirm(a, b)), noise_parts(tally, plan.pilot.is_rough)


@Stage
def _adopted(empty: Fitted, smaller: Fitted) -> Fitted:
    """Each of the new times takes the nearest old slice."""
    new, old = empty.model, smaller.model
    gaps = jnp.abs(new.times[:, None] - old.times[None])
    rows = jnp.argmin(
        jnp.where(
            (new.times == new.times[-1])[:, None] == (old.times == old.times[-1]), gaps, jnp.inf
        ),
        axis=1,
    )
    model = dataclasses.replace(
        new, slices=jax.vmap(jax.vmap(resized))(old.slice(rows), new.slices)
    )
    stats = {name: clipped(values, rows[:-1]) for name, values in smaller.stats.items()}
    stats["misguided"] *= smaller.lag() * inverse(jnp.sum(stats["misguided"]))
    return smaller._replace(model=model, stats=stats, is_done=empty.is_done)
