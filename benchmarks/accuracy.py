"""The default scheme at M = 4096 and N = 32, in float32: relative errors over 8 keys."""

import numpy as np

from .cases import entry, matching
from .measure import Runs, header, repeat, row

TARGETS = {
    "allen_cahn": 2e-3,
    "hjb": 2e-3,
    "hjb lam=10": 2e-3,
    "quadratic_gradient": 2e-3,
    "reaction_diffusion": 2e-3,
    "default_risk": 2e-3,
    "fisher_kpp": 2e-3,
    "lq_control": 2e-3,
    "burgers d=1000 nu=1/d": 2e-3,
    "different_rates": 1e-2,
    "call_spread": 1e-2,
    "barenblatt": 1e-2,
}


def measure(name: str) -> Runs:
    return repeat([entry(name)] * 8, 4096, 32)


def main(only: str) -> None:
    header("problem", "RMS error", "median bar", "target")
    for name in matching(only, TARGETS):
        runs = measure(name)
        row(name, f"{runs.rms:.1e}", f"{np.median(runs.bars):.1e}", f"{TARGETS[name]:.0e}")
