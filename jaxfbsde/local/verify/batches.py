"""How a fresh pass is cut into jobs, each of which walks one batch of paths or of probes."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...equation.problem import Problem
from ...equation.traits import has_controlled_noise, value_shape
from ...runtime.arrays import is_numpy
from ...runtime.execution import Execution
from ..control.probe import PolicyProber
from ..stopping import stopping_rules
from ..systems.probe import SystemProber
from .mixture import with_shifted
from .probe import Prober

PATHS_PER_PROBE = 16  # a probe walks four lanes, so the probes add a quarter of a pass
_FEWEST_PROBES = 32
_MOST_REPEATS = 16
_BATCH_NUMBERS = 2**16  # lanes × dimensions: a batch's arrays then stay in the CPU's cache
_BATCH_LANES = 16, 4096
_HESSIAN_COPIES = 24
_MOST_FIXED_LANES = 1024  # if every batch is to have the same size, whatever M
LEVELS = 3
FLOCKS = LEVELS  # the job after the levels, which measures the gap between the bounds
FIRST, SECOND = FLOCKS + 1, FLOCKS + 2  # the jobs that are a probe's continuations


class Plan(NamedTuple):
    """How a pass is cut into batches."""

    paths: int  # the plain ones, and then the shifted ones of `mixture`
    lanes: int  # in each batch: a multiple of twice the repeats
    probes: int
    repeats: int  # of each continuation of a probe. A flock has twice as many lanes.
    walks: int  # of each batch of paths: the levels, and the flocks if there is an obstacle

    @property
    def batch_probes(self) -> int:
        """The probes in one batch."""
        return self.lanes // (2 * self.repeats)

    def single(self) -> "Plan":
        """The same, cut down to one batch of each kind."""
        return self._replace(paths=self.lanes, probes=min(self.probes, self.batch_probes))

    def jobs(self) -> np.ndarray:
        """Each job's kind, and its first path or probe."""
        firsts = range(0, self.probes, self.batch_probes), range(0, self.paths, self.lanes)
        pairs = map(itertools.product, firsts, [(FIRST, SECOND), range(self.walks)])
        return np.array([(kind, first) for first, kind in itertools.chain(*pairs)], np.int32)


def plan_pass(
    problem: Problem, paths: int, execution: Execution, paths_per_probe: int = PATHS_PER_PROBE
) -> Plan:
    """Once there are probes enough to sample the time, more effort goes into repeating them."""
    pairs, paths = max(paths // paths_per_probe, _FEWEST_PROBES), with_shifted(paths)
    repeats = min(1 << (pairs // _FEWEST_PROBES).bit_length() - 1, _MOST_REPEATS)
    repeats = max(repeats, prober_of(problem).fewest_repeats)
    each = int(np.clip(_BATCH_NUMBERS // _lane_numbers(problem), *_BATCH_LANES))
    fitting = execution.devices * each
    lanes = execution.batch_size or min(fitting, max(2 * pairs, min(paths, 128)))
    batches = -(-paths // lanes)
    lanes = 2 * repeats * -(-paths // (2 * repeats * batches))
    if is_numpy() and execution.batch_size is None:
        lanes = max(
            fixed_lanes(problem, min(1 << each.bit_length() - 1, _MOST_FIXED_LANES)), 2 * repeats
        )
    return Plan(paths, lanes, pairs // repeats, repeats, LEVELS + bool(stopping_rules(problem)))


def _lane_numbers(problem: Problem) -> int:
    """About what one lane holds: its state, for each component, or in the making of a Hessian."""
    copies = _HESSIAN_COPIES if has_controlled_noise(problem) else math.prod(value_shape(problem))
    return max(problem.d, problem.q) * copies


def prober_of(problem: Problem) -> type[Prober]:
    """What measures the bias of this kind of problem."""
    if has_controlled_noise(problem):
        return PolicyProber
    return Prober if problem.system is None else SystemProber


def fixed_lanes(problem: Problem, most: int) -> int:
    """A power of two that suits the dimension."""
    fitting = max(_BATCH_NUMBERS // 2 // max(problem.d, problem.q), _BATCH_LANES[0])
    return min(1 << fitting.bit_length() - 1, most)
