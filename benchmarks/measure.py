"""Repeating a solve over keys, timing it, and printing rows as they come."""

import multiprocessing
import os
import re
import tempfile
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxfbsde as fb
from jaxfbsde.cli.study import markdown_row
from jaxfbsde.problems import Entry


class Runs(NamedTuple):
    """Errors, bars and the references' own accuracies, all relative to the reference."""

    errors: np.ndarray
    bars: np.ndarray
    slack: np.ndarray

    @property
    def rms(self) -> float:
        """The RMS error of the runs that succeeded."""
        return float(np.sqrt(np.nanmean(self.errors**2)))

    @property
    def all_succeeded(self) -> bool:
        """Whether no run failed."""
        return bool(np.isfinite(self.errors).all())

    @property
    def covered(self) -> np.ndarray:
        """Whether each bar reaches the reference. A failed run counts as a miss."""
        return np.abs(self.errors) <= self.bars + self.slack


def repeat(entries: Iterable[Entry], M: int, N: int, floor: float = 0.0) -> Runs:
    """Solve each entry with a key of its own. A reference below `floor` counts as that large."""
    rows = []
    for seed, entry in enumerate(entries):
        solution = fb.solve(entry.problem, jax.random.key(seed), M, N, throw=False)
        value, accuracy, _ = entry.reference
        found = np.broadcast_arrays(
            np.asarray(solution.y0, float) - value, solution.error, accuracy
        )
        rows.append(np.array(found) / np.maximum(np.abs(value), floor))
    return Runs(*np.swapaxes(rows, 0, 1))


def warm_seconds(*calls: Callable[[], Any], repeats: int = 3) -> list[float]:
    """Each call's least time. The calls take turns, so that they share the machine's moods."""
    times = np.empty((repeats + 1, len(calls)))
    for turn, i in np.ndindex(times.shape):
        began = time.perf_counter()
        jax.block_until_ready(calls[i]())
        times[turn, i] = time.perf_counter() - began
    return times.min(axis=0).tolist()


def cold(fn: Callable, *args: Any) -> Any:
    """Call a function in a new process, where nothing has been compiled or allocated."""
    with (
        tempfile.TemporaryDirectory() as empty,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        pool.submit(_keep_programs_in, empty).result()
        return pool.submit(fn, *args).result()


def _keep_programs_in(folder: str) -> None:
    os.environ["JAXFBSDE_CACHE"] = folder


def header(*names: str) -> None:
    """Begin a table."""
    print()
    row(*names)
    row(*["---"] * len(names))


def row(*cells: Any) -> None:
    """Print one row at once."""
    print(markdown_row(cells), flush=True)


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The names in which the pattern is found."""
    return [name for name in names if re.search(pattern, name)]
