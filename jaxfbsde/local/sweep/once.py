"""One whole sweep: its particles, its steps from T down to 0, and the record that they leave."""

import dataclasses

import numpy as np
from jaxtyping import Array, Bool, Float

from ...core.noise import Stream
from ...core.paths import Step, Stretch, clipped, fold_backward
from ...core.status import Status
from ...core.step import backward_step, sweep_status
from ...equation.schedules import during
from ...runtime import flow
from ...runtime.arrays import xp
from ...runtime.execution import Execution
from ...runtime.fusion import copied
from ..linearised import is_steered
from ..packing import pack
from ..scaling import finite
from ..softened import softened
from .lead import g_alone
from .parts import WHOLE, Part, in_parts
from .sweep import Carry, Sweep
from .swept import Record, Swept, is_misguided

_INSIDE = 1e-3  # of a step, so that at a node on a switch each step reads its own side


def sweep_once(
    sweep: Sweep, x: Float[Array, "M d"], previous: Swept, guided: bool, execution: Execution
) -> Swept:
    """Sweep from the starting points x. The previous model gives the first ridges, and a drift."""
    problem, usual = sweep.basis.problem, previous.records.unpack().drift_squared
    guide = sweep.guide(previous.slices, usual, previous.sweeps == 0)

    def begin(x: Array) -> Carry:
        return sweep.begin(x, previous.slices.unpack(-1))

    def take(carry: Carry, step: Step, part: Part) -> tuple[Carry, Record, Array]:
        length = clipped(xp.diff(sweep.times), step.k)
        taking = dataclasses.replace(
            sweep, part=part, seed=sweep.seed + xp.asarray(part.number).astype(np.uint32)
        )
        margin = _INSIDE * step.dt
        within = during(problem, step.t + margin, step.t + step.dt - margin)
        carry, info = backward_step(softened(within, length), taking, carry, step)
        record = Record(info.y_mean, info.z_squared, info.newton_iterations, *info.kept)
        drift_squared = xp.where(info.status == 0, finite(record.drift_squared), 0.0)
        return carry, record._replace(drift_squared=drift_squared), info.status

    def step(carry: Carry, step: Step) -> tuple[Carry, tuple]:
        step = copied(step, step.k)
        if is_steered(problem):
            blank = Record(*xp.zeros(len(Record._fields), x.dtype))
            carry, record, status = in_parts(take, carry, blank, step)
        else:
            carry, record, status = take(carry, step, WHOLE)
        return carry, (carry.slice.data, pack(record).data, status)

    def lean_step(carry: Carry, now: Step) -> tuple[Carry, tuple]:
        """A lean sweep has one try, and gives up as soon as that goes badly."""
        failure = carry.slice.data, previous.records.data[0], np.int32(Status.BLOW_UP)
        has_failed = carry.is_poor | (carry.lag > previous.next_allowed_lag())
        return flow.cond(has_failed, lambda: (carry, failure), lambda: step(carry, now))

    times = xp.concatenate([sweep.times, sweep.times[-1:]])
    mover = sweep.pilot.needs.mover(problem, sweep.seed, Stream.PATHS)
    move = mover.coarser(xp.max(xp.diff(times)) / problem.T)
    start = Stretch(
        sweep.seed,
        Stream.PATHS,
        times,
        sweep.particles,
        x,
        0,
        guide.drift if guided else None,
        move,
    )
    last, (slices, records, codes) = fold_backward(
        problem, start, execution, begin, lean_step if sweep.basis.is_lean else step
    )
    swept = Swept(
        previous.slices.holding(slices),
        previous.records.holding(records[:-1]),
        sweep_status(codes),
        previous.sweeps + 1,
        previous.next_allowed_lag(),
        xp.array(False),
    )
    return swept if last.trial is None else _after_trial(swept, last.trial.is_lost)


def _after_trial(swept: Swept, is_lost: Bool[Array, "*m"]) -> Swept:
    """Each component whose ridges lost starts from g alone. A misguided sweep proves nothing."""
    is_lost, slices = is_lost & (swept.status == 0) & ~is_misguided(swept), swept.slices
    old = slices.data[-1]
    rows = old.reshape(-1, old.shape[-1])
    new = flow.over_rows(lambda row: pack(g_alone(slices.holding(row).unpack())).data, rows)
    data = xp.placed(slices.data, -1, xp.where(is_lost[..., None], new.reshape(old.shape), old))
    return swept._replace(slices=slices.holding(data), has_new_lead=xp.any(is_lost))
