"""Cold and warm solves, beside those of commit 2546292, at d = 100, M = 4096 and N = 32.

Each side runs in new processes, in turn, and the median is shown. A first process has an empty
cache, and a second has what the first left there. It needs the git history.
"""

import json
import os
import pathlib
import subprocess
import sys
import tempfile

import numpy as np

from .cases import matching
from .measure import header, row

RELEASE = "2546292"
TURNS = 3
CHECKOUT = pathlib.Path(__file__).parents[1]
# It imports the package of its working directory, and uses only names that both sides have.
PROGRAM = """
import json, sys, time
import jax, jax.numpy as jnp, numpy as np
import jaxfbsde as fb
from jaxfbsde.problems import CATALOGUE

def timed(problem, seed=0, M=4096, N=32):
    began, busy = time.perf_counter(), time.process_time()
    solution = fb.solve(problem, jax.random.key(seed), M, N)
    error, bar = float(solution.y0) - entry.reference.value, float(solution.error)
    seconds = time.perf_counter() - began
    return seconds, (time.process_time() - busy) / seconds, error, bar

entry = CATALOGUE[sys.argv[1]]()
problem = entry.problem
found = {"the first call, s": timed(problem)[0]}
if sys.argv[2] == "first":
    seconds, cores, errors, bars = np.transpose([timed(problem, seed) for seed in range(1, 9)])
    other = problem.replace(f=lambda t, x, y, z: problem.f(t, x, y, z) - jnp.tanh(y) / 10)
    found |= {
        "M = 2048 and N = 24, s": timed(problem, 0, 2048, 24)[0],
        "another f, s": timed(other)[0],
        "a warm solve, s": np.median(seconds),
        "its busy cores": np.median(cores),
        "its RMS error": np.sqrt(np.mean(errors**2)),
        "its bar": np.mean(bars),
    }
print(json.dumps(found))
"""


def measure(name: str, folder: str | pathlib.Path) -> dict[str, float]:
    """The figures of one side. The release can use only JAX's own cache."""
    with tempfile.TemporaryDirectory() as cache:
        setting = "JAXFBSDE_CACHE" if folder == CHECKOUT else "JAX_COMPILATION_CACHE_DIR"
        first, second = [
            json.loads(
                subprocess.check_output(
                    [sys.executable, "-c", PROGRAM, name, turn],
                    cwd=folder,
                    env=os.environ | {setting: cache},
                )
            )
            for turn in ("first", "second")
        ]
    return first | {"a second process, s": second["the first call, s"]}


def main(only: str) -> None:
    header("problem", "measure", RELEASE, "now", "then over now")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxfbsde"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        for name in matching(only, ("allen_cahn", "hjb")):
            turns = [[measure(name, side) for side in (old, CHECKOUT)] for _ in range(TURNS)]
            for label in turns[0][0]:
                then, now = np.median([[side[label] for side in turn] for turn in turns], axis=0)
                row(name, label, f"{then:.3g}", f"{now:.3g}", f"{then / now:.2f}")
