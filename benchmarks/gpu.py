"""A plain call on the accelerator that JAX finds, beside the same call on the CPU.

Each runs in a new process with an empty cache. Seconds are by the clock, and an answer is right
if it is within two bars of the reference.
"""

import os
import time

import jax
import numpy as np

import jaxfbsde as fb

from .measure import cold, header, matching, row
from .problems import entry
from .trial import steps_for

SMALL, LARGE = 4096, 2**18
ROWS = {
    f"{name} M={M}": (name, M)
    for name, M in (
        ("allen_cahn", SMALL),
        ("allen_cahn T=1 d=1000", LARGE // 8),
        ("chains", SMALL),
        ("chains", LARGE),
        ("max_call d=5", SMALL),
        ("max_call d=5", LARGE),
        ("barrier_call", SMALL),
        ("barrier_call", LARGE),
        ("competition", SMALL),
        ("competition", LARGE),
        ("bounded_drift", SMALL),
        ("bounded_drift", LARGE),
    )
}


def timed(platform: str, name: str, M: int) -> tuple[str, float, float, float]:
    """The device, the first call's seconds and a later one's, and the worst error in bars."""
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    if platform == "cpu":
        jax.config.update("jax_platforms", "cpu")
    found = entry(name)
    (truth, accuracy, _), seconds, misses = found.reference, [], []
    for seed in range(3):
        began = time.perf_counter()
        solution = fb.solve(found.problem, jax.random.key(seed), M, steps_for(found.problem, 32))
        error = np.abs(np.asarray(solution.y0, float) - truth)
        seconds.append(time.perf_counter() - began)
        misses.append(np.max(np.maximum(error - accuracy, 0) / solution.error))
    return jax.devices()[0].device_kind, seconds[0], min(seconds[1:]), float(max(misses))


def main(only: str) -> None:
    header("problem", "device", "first call", "warm", "worst error/bar")
    wrong = []
    for label in matching(only, ROWS):
        for platform in dict.fromkeys([cold(jax.default_backend), "cpu"]):
            device, first, warm, miss = cold(timed, platform, *ROWS[label])
            row(label, device, f"{first:.1f}", f"{warm:.2f}", f"{miss:.2g}")
            wrong += [] if miss <= 2 else [f"{label} on {device}"]
    if wrong:
        raise SystemExit(f"Wrong answers: {', '.join(wrong)}")
