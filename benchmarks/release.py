"""The first call and the warm solve, beside those of commit 2546292, at M = 4096 and N = 32.

Each side runs in new processes, in turn, and the median is shown. It needs the git history.
"""

import json
import pathlib
import subprocess
import sys
import tempfile

import numpy as np

from .cases import matching
from .measure import header, row

RELEASE = "2546292"
TURNS = 5
CHECKOUT = pathlib.Path(__file__).parents[1]
# It imports the package of its working directory, and uses only names that both sides have.
PROGRAM = """
import sys, time
import jax
import jaxfbsde as fb
from jaxfbsde.problems import CATALOGUE

problem, seconds = CATALOGUE[sys.argv[1]]().problem, []
for seed in range(5):
    began = time.perf_counter()
    bar = float(fb.solve(problem, jax.random.key(seed), 4096, 32).error)
    seconds.append(time.perf_counter() - began)
print([seconds[0], min(seconds[1:]), bar])
"""


def measure(name: str, folder: str | pathlib.Path) -> list[float]:
    """The seconds of the first call and of a warm one, and the bar."""
    return json.loads(subprocess.check_output([sys.executable, "-c", PROGRAM, name], cwd=folder))


def main(only: str) -> None:
    header("problem", "measure", RELEASE, "now", "ratio")
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxfbsde"], cwd=CHECKOUT)
        subprocess.run(["tar", "-x"], input=archive, cwd=old, check=True)
        for name in matching(only, ("allen_cahn", "hjb")):
            turns = [[measure(name, side) for side in (old, CHECKOUT)] for _ in range(TURNS)]
            labels = "first call, s", "warm solve, s", "bar"
            for label, then, now in zip(labels, *np.median(turns, axis=0), strict=True):
                row(name, label, f"{then:.3g}", f"{now:.3g}", f"{now / then:.2f}")
