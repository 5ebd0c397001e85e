"""The scoreboard: the checkout beside another commit, on problems with known answers.

Each row runs in a new process with an empty cache, on one core, and the cores take rows in turn.
Its seconds are those of that core. The other commit's figures are kept in `.score`.
"""

import argparse
import itertools
import json
import os
import pathlib
import platform
import queue
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import numpy as np

from .measure import header, matching, row
from .problems import REGISTRY, SETS, entry

CHECKOUT = pathlib.Path(__file__).parents[1]
_PATIENCE = 3600  # seconds for one row
_WORST = 5  # rows that are shown for each measure

# Under `jit` and under `grad`, a row is mostly compiling. These go first, since they take longest.
TRANSFORMED = (
    *("allen_cahn", "call_spread", "digital d=1", "two_mode d=2", "cir_bond", "american_put"),
    *("barrier_call", "dividend_call", "merton_put", "competition", "bounded_drift", "pulse"),
)
SPREAD = (
    *(f"{name}:{mode}" for mode in ("grad", "jit") for name in TRANSFORMED),
    *TRANSFORMED,
    *("allen_cahn T=1 d=1000", "allen_cahn_log", "burgers x0=1", "hamilton_jacobi d=100", "hjb"),
    *("default_risk", "different_rates", "barenblatt", "cosine_wave", "lq_control", "fisher_kpp"),
    *("digital", "chains", "wells", "random d=3", "random d=8", "max_call d=5"),
    *("ball", "ball insulated", "box_exit", "asian", "autocall", "jump_entropic"),
    *("american_knock_out", "costly_sphere", "regime_put", "xva", "walled_reaction"),
    *("uncertain_volatility", "portfolio", "carts", "fuel", "heading", "reinsurance"),
    *("deep_well", "frozen_barrier", "shock", "put_by_reaction", "heston_model", "far_call"),
    *("langevin", "sabr_call", "liquidation", "basket_call"),
    *("term_structure", "daily_cycle", "far_puts", "rare_source", "double_touch", "growing_payoff"),
    *("runaway_put", "exit_time", "heston_knock_out", "s_shaped_return", "saver", "unstable_plant"),
)


class Score(NamedTuple):
    """Of one row. A system counts each of its components."""

    runs: int
    failed: int
    covered: float  # of the runs that succeeded
    worst: float  # error, in bars
    error: float  # RMS, relative
    bar: float  # median, relative
    cold: float
    warm: float

    @classmethod
    def of(cls, name: str, runs: list[dict]) -> "Score":
        """From what `trial` printed."""
        truth, accuracy, _ = entry(name.partition(":")[0]).reference
        y0, bars, seconds = (np.array([run[k] for run in runs]) for k in ("y0", "bar", "seconds"))
        ok, times = np.isfinite(y0).all(axis=1), (seconds[0], np.median(seconds[1:]))
        if not ok.any():
            return cls(len(runs), len(runs), 0, np.nan, np.nan, np.nan, *times)
        errors, bars, unit = (
            np.abs(y0[ok] - truth),
            bars[ok],
            np.where(truth == 0, 1, np.abs(truth)),
        )
        misses = np.maximum(errors - accuracy, 0) / np.maximum(bars, 1e-300)
        relative = np.sqrt(np.mean((errors / unit) ** 2)), np.median(bars / unit)
        covered = np.mean(misses <= 1, axis=1).sum()
        return cls(len(runs), int(np.sum(~ok)), covered, misses.max(), *relative, *times)

    def cells(self) -> list[str]:
        """As a table shows it."""
        counts = f"{self.covered:.3g} of {self.runs - self.failed}", str(self.failed)
        sizes = f"{self.worst:.2g}", f"{self.error:.1e}", f"{self.bar:.1e}"
        return [*counts, *sizes, f"{self.cold:.1f}", f"{self.warm:.2f}"]


class Side(NamedTuple):
    """A folder that holds the package, and one that keeps what its rows gave."""

    package: pathlib.Path
    kept: pathlib.Path

    def trial(self, arguments: list[str], cores: queue.SimpleQueue) -> list[dict] | None:
        """None if the row cannot run there."""
        if not (file := self.kept / " ".join(arguments)).exists():
            core = cores.get()
            command = ["timeout", str(_PATIENCE), "taskset", "-c", str(core), sys.executable]
            done = subprocess.run(
                [*command, "-m", "benchmarks.trial", *arguments],
                cwd=self.package,
                env=os.environ | {"PYTHONPATH": str(CHECKOUT), "JAXFBSDE_CACHE": "off"},
                capture_output=True,
                text=True,
            )
            cores.put(core)
            if done.returncode:
                print(arguments[0], "did not run:", *done.stderr.splitlines()[-1:], file=sys.stderr)
                return None
            self.kept.mkdir(parents=True, exist_ok=True)
            file.write_text(done.stdout.splitlines()[-1])
        return json.loads(file.read_text())


def side_of(commit: str, folder: pathlib.Path) -> Side:
    """That of another commit, which is unpacked in the folder."""
    git = ["git", "-C", str(CHECKOUT)]
    commit = subprocess.check_output([*git, "rev-parse", "--short", commit], text=True).strip()
    archive = subprocess.check_output([*git, "archive", commit, "jaxfbsde"])
    subprocess.run(["tar", "-x"], input=archive, cwd=folder, check=True)
    return Side(folder, CHECKOUT / ".score" / f"{commit} {platform.node()} {jax.__version__}")


def run_rows(
    sides: dict[str, Side], rows: list[str], size: list[str]
) -> dict[str, dict[str, Score]]:
    """The sides take each row together, so that they share the machine's moods."""
    cores: queue.SimpleQueue[int] = queue.SimpleQueue()
    for core in sorted(os.sched_getaffinity(0)):
        cores.put(core)
    jobs = list(itertools.product(rows, sides))
    with ThreadPoolExecutor(cores.qsize()) as pool:
        found = list(pool.map(lambda job: sides[job[1]].trial([job[0], *size], cores), jobs))
    scores: dict[str, dict[str, Score]] = {label: {} for label in sides}
    for (name, label), runs in zip(jobs, found, strict=True):
        if runs:
            scores[label][name] = Score.of(name, runs)
    return scores


def totals(sides: dict[str, dict[str, Score]], rows: list[str]) -> None:
    """Coverage among the successes; and failures, of which a row that did not run has all."""
    header("", "rows", "covered", "over two bars", "failed", "of those, outside blind_spots")
    for label, scores in sides.items():
        keys = max(score.runs for score in scores.values())
        failed = {name: scores[name].failed if name in scores else keys for name in rows}
        outside = [n for name, n in failed.items() if name.split(":")[0] not in SETS["blind_spots"]]
        successes = max(keys * len(rows) - sum(failed.values()), 1)
        covered = sum(score.covered for score in scores.values()) / successes
        wrong = ", ".join(name for name, score in scores.items() if score.worst > 2) or "none"
        row(label, len(scores), f"{covered:.1%}", wrong, sum(failed.values()), sum(outside))


def ratios(now: dict[str, Score], then: dict[str, Score]) -> None:
    """Geometric means over the rows that succeed on both sides, and the worst of those rows."""
    both = [name for name in now if name in then and np.isfinite(now[name].bar + then[name].bar)]
    header("now over then", "rows", "geometric mean", "worst")
    for mode in ("", "jit", "grad"):
        names = [name for name in both if name.partition(":")[2] == mode]
        for measure in ("bar", "cold", "warm") if names else ():
            pairs = {
                name: (getattr(now[name], measure), getattr(then[name], measure)) for name in names
            }
            found = {name: a / b for name, (a, b) in pairs.items() if b > 0}
            worst = sorted(found, key=found.__getitem__, reverse=True)[:_WORST]
            mean = np.exp(np.mean(np.log(list(found.values()))))
            shown = ", ".join(f"{name} {found[name]:.3g}" for name in worst)
            row(f"{measure} {mode}".strip(), len(found), f"{mean:.2f}", shown)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.score", description=__doc__)
    parser.add_argument("--against", metavar="COMMIT", help="the commit to compare with")
    parser.add_argument("--set", choices=[*SETS, "all"], help="these, in place of the usual spread")
    parser.add_argument("--only", default="", help="only the rows whose name matches this pattern")
    for name, default in ("-M", 2048), ("-N", 32), ("--keys", 5):
        parser.add_argument(name, type=int, default=default, help=f"the default is {default}")
    args = parser.parse_args()
    rows = matching(args.only, SPREAD if args.set is None else SETS.get(args.set, REGISTRY))
    if not rows or args.keys < 2:
        parser.error("that leaves no row, or no key for a warm run")
    with tempfile.TemporaryDirectory() as scratch:
        folder = pathlib.Path(scratch)
        chosen = {args.against: side_of(args.against, folder)} if args.against else {}
        chosen["checkout"] = Side(CHECKOUT, folder / "kept")
        sides = run_rows(chosen, rows, [str(args.M), str(args.N), str(args.keys)])
    now = sides["checkout"]
    header("problem", "covered", "failed", "worst error/bar", "RMS error", "bar", "cold", "warm")
    for name, score in now.items():
        row(name, *score.cells())
    totals({label: scores for label, scores in sides.items() if scores}, rows)
    if args.against:
        ratios(now, sides[args.against])


if __name__ == "__main__":
    main()
