"""Our time to the errors at which the peers end. `docs/peers.md` says how they were run.

Their seconds are from two cores of a Xeon at 2.0 GHz, and on `burgers` of an AMD EPYC. Each ratio
holds only on such a machine.
"""

import functools
from typing import NamedTuple

from .ladder import COLUMNS, climb
from .measure import header, matching, row
from .problems import entry


class Record(NamedTuple):
    """A peer's relative error on a problem, and its time to that error."""

    problem: str
    error: float
    seconds: float


RECORDS = {
    "DeepBSDE": [
        Record("allen_cahn", 2.1e-3, 252),
        Record("hjb", 2.4e-3, 155),
        Record("default_risk", 4.2e-3, 904),
        Record("different_rates", 3.2e-3, 303),
        Record("quadratic_gradient", 1e-3, 446),
        Record("reaction_diffusion", 1.9e-2, 123),
        Record("burgers x0=0", 3.4e-3, 825),
    ],
    "multilevel Picard": [Record("allen_cahn T=1", 5.6e-3, 14.2)],
    "RandomDeepSplitting": [
        Record("default_risk", 1.5e-2, 0.098),
        Record("default_risk", 6.3e-3, 0.35),
        Record("default_risk", 4.8e-3, 1.9),
        Record("default_risk", 3.7e-3, 8.6),
    ],
}


def main(only: str) -> None:
    for peer in matching(only, RECORDS):
        header(peer, "its error", "its seconds", *COLUMNS, "times faster, warm", "cold")
        for problem, error, seconds in RECORDS[peer]:
            rung = climb(functools.partial(entry, problem), error)
            row(problem, f"{error:.1e}", seconds, *rung.cells(), *rung.speedups(error, seconds))
