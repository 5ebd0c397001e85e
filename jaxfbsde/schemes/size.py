"""The shapes of a run's programs."""

import dataclasses
import math
from typing import Any

import numpy as np

from ..correction.mixture import with_shifted
from ..equation.problem import Problem
from ..equation.system import components
from ..equation.traits import has_controlled_noise, is_linear
from ..runtime.execution import Execution
from ..runtime.workers import cores, platform_of

_MOST_SLICES = 512  # a finer grid reuses slices, whose error in time is by then negligible
_LEAST_ROOM = 32  # for steps, in a plain call
_ROUND = 2**14  # plain paths that are tallied at once
_PATHS_PER_PAIR = 16  # of the probes. A pair walks four lanes, so they add a quarter of the work.
_FEWEST_PROBES, _REPEATS = 32, (2, 16)
# For each core of a CPU and for an accelerator: the lanes × dimensions of a batch, and its lanes.
_ON_CPU, _ON_ACCELERATOR = (2**16, 512), (2**24, 2**15)
_HESSIAN_COPIES = 24


@dataclasses.dataclass(frozen=True)
class Size:
    """In a plain call these have room to spare, so that one program serves for many M and N."""

    steps: int
    slices: int
    particles: int
    anchors: int
    paths: int  # plain ones, in one round
    probes: int  # in one round
    repeats: int  # of each continuation of a probe
    lanes: int  # in a batch: a multiple of twice the repeats

    @property
    def batch_probes(self) -> int:
        """The probes in one batch."""
        return self.lanes // (2 * self.repeats)

    @property
    def batches(self) -> int:
        """The most in one round."""
        return -(-with_shifted(self.paths) // self.lanes) - (-self.probes // self.batch_probes)

    def probes_for(self, paths: Any) -> Any:
        """As many as go with so many paths."""
        found = paths // (_PATHS_PER_PAIR * self.repeats)
        return (found + _FEWEST_PROBES + abs(found - _FEWEST_PROBES)) // 2  # the larger


def size_of(
    problem: Problem,
    M: int,
    N: int,
    particles: int,
    anchors: int,
    execution: Execution,
    is_plain: bool,
) -> Size:
    """That of a plain call, or of one whole program."""
    steps = max(1 << (N - 1).bit_length(), _LEAST_ROOM) if is_plain else N
    # A stopping rule needs a slice for every step of the grid, as dates do.
    slices = (
        min(steps, _MOST_SLICES) if problem.obstacle is None and problem.events is None else steps
    )
    repeats = int(
        np.clip(
            1 << (particles * (4 if problem.d > WIDE_PROBLEM else 1) // 128).bit_length() >> 1,
            *_REPEATS,
        )
    )
    paths = _ROUND if is_plain else min(M, _ROUND)
    numbers, most = _ON_CPU if platform_of(problem) == "cpu" else _ON_ACCELERATOR
    copies = _HESSIAN_COPIES if has_controlled_noise(problem) else components(problem)
    lanes = min(1 << (numbers // (max(problem.d, problem.q) * copies)).bit_length() >> 1, most)
    # On the host each core takes batches of its own. In one program they share each batch.
    lanes *= execution.devices * (cores() if not is_plain and platform_of(problem) == "cpu" else 1)
    lanes = execution.batch_size or max(lanes, 1)
    lanes = with_shifted(paths) / -(-with_shifted(paths) // lanes)
    lanes = 2 * repeats * math.ceil(lanes / (2 * repeats))
    found = Size(steps, slices, particles, anchors, paths, 0, repeats, lanes)
    return (
        found if is_linear(problem) else dataclasses.replace(found, probes=found.probes_for(paths))
    )


WIDE_PROBLEM = 400  # dimensions, above which each gradient tells so much that fewer particles do
