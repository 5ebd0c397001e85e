"""How often `error` covers the truth in 40 runs, and its median over the RMS error."""

import numpy as np

from jaxfbsde.problems import random_problem
from jaxfbsde.problems.generator import DIMENSIONS

from .cases import CASES, entry, matching
from .measure import Runs, header, repeat, row

RUNS = 40
SIZES = (256, 16), (2048, 32)
FIRST_SEED = 1_000_000  # the method was developed on seeds below 10,000
# Each equation of the catalogue once, and again where its constants change its character.
CATALOGUE_CASES = [name for name in CASES if " " not in name and name != "hamilton_jacobi"]
CATALOGUE_CASES += ["hamilton_jacobi d=100", "hjb lam=10", "burgers x0=0", "burgers x0=1"]
CATALOGUE_CASES += ["two_mode d=2", "digital d=1"]


def catalogue_runs(name: str, M: int, N: int) -> Runs:
    return repeat([entry(name)] * RUNS, M, N)


def random_runs(d: int, M: int, N: int) -> Runs:
    """Each run has a problem of its own. Its u is of order 1, and may be near zero."""
    seeds = FIRST_SEED + 1000 * d + np.arange(RUNS)
    return repeat((random_problem(seed, d) for seed in seeds), M, N, floor=1.0)


def _cells(runs: Runs) -> list[str]:
    ratio = np.median(runs.bars) / runs.rms
    return [f"{runs.rms:.1e}", f"{runs.covered.mean():.1%}", f"{ratio:.1f}"]


def main(only: str) -> None:
    columns = [c for M, N in SIZES for c in (f"RMS error, M = {M}, N = {N}", "covered", "bar/RMS")]
    families = (
        (catalogue_runs, {name: name for name in CATALOGUE_CASES}),
        (random_runs, {f"random d={d}": d for d in DIMENSIONS}),
    )
    for measure, cases in families:
        if not (names := matching(only, cases)):
            continue
        header("problem", *columns)
        covered = []
        for name in names:
            runs = [measure(cases[name], M, N) for M, N in SIZES]
            row(name, *(cell for each in runs for cell in _cells(each)))
            covered.append([each.covered.mean() for each in runs])
        row("all", *(cell for share in np.mean(covered, 0) for cell in ("", f"{share:.1%}", "")))
