"""The parts of a run that JAX computes even when the rest is NumPy's.

A kernel calls the user's functions, or is long enough to repay compiling. Under a trace it is a
plain function. In a `session` it is a program, which takes a fixed number of particles at a time.
So M and N are in the shape of no program.
"""

import contextlib
import dataclasses
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent import futures
from concurrent.futures import CancelledError, Future
from typing import Any

import jax
import numpy as np

from . import progress
from .arrays import is_numpy, using_numpy
from .compiled import Program, Recipe, is_first_sight, program_of
from .forms import Form, split
from .programs import HASTY, OLDER_EMITTERS, WIDE_VECTORS
from .workers import Workers

# JAX's settings that begin with these change no program.
_IDLE = "jax_compilation_cache", "jax_persistent_cache", "jax_log", "jax_transfer_guard"
_PATIENCE = 0.2  # seconds between two looks at a program that is compiling


@dataclasses.dataclass(frozen=True)
class Session:
    """A run in NumPy."""

    dtype: np.dtype
    lanes: int  # the particles that a kernel takes at a time
    device: Any
    settings: str
    workers: Workers | None  # None on one of them
    abandoned: threading.Event  # set when the session ends, as by Ctrl-C
    shows_progress: bool
    is_rehearsal: bool = False
    programs: dict[Any, Program] = dataclasses.field(default_factory=dict)  # those met so far


class _Current(threading.local):
    session: Session = None  # type: ignore[assignment]


_CURRENT = _Current()


@contextlib.contextmanager
def session(like: jax.Array, lanes: int, threads: int, shows_progress: bool) -> Iterator[None]:
    """`xp` is NumPy here, and kernels run on so many threads, in the precision of `like`."""
    (device,) = like.devices()
    with jax.default_device(device), jax.transfer_guard("allow"), Workers(threads) as workers:
        values = jax.config.values.items()
        settings = repr(sorted(item for item in values if not item[0].startswith(_IDLE)))
        parts = like.dtype, lanes, device, settings, workers, workers.abandoned, shows_progress
        with _within(Session(*parts)):
            yield


@contextlib.contextmanager
def _within(new: Session) -> Iterator[None]:
    before, _CURRENT.session = _CURRENT.session, new
    try:
        with using_numpy(new.dtype):
            yield
    finally:
        _CURRENT.session = before


def rehearsal() -> contextlib.AbstractContextManager:
    """Here a kernel starts to compile, and returns zeros at once. So all compile side by side."""
    return _within(dataclasses.replace(_CURRENT.session, is_rehearsal=True))


def wait() -> None:
    """Wait for the kernels that were met so far to compile."""
    _wait_for([program.executable for program in list(_CURRENT.session.programs.values())])


def _wait_for(wanted: list[Future]) -> None:
    while futures.wait(wanted, _PATIENCE).not_done:
        _show_compiling()


def _show_compiling() -> None:
    if (now := _CURRENT.session).shows_progress:
        done = [program.executable.done() for program in list(now.programs.values())]
        progress.draw(progress.COMPILING, sum(done), len(done) + 1)


def is_new(*args: Any) -> bool:
    """Whether arguments of this form are met for the first time, and so call for a `rehearsal`."""
    return is_numpy() and is_first_sight((split(args)[0], _CURRENT.session.settings))


def spare_threads() -> int:
    """How many tasks `start` can run at once, beside the caller."""
    workers = _CURRENT.session.workers if is_numpy() else None
    return 0 if workers is None else workers.count


def start(task: Callable, *args: Any) -> Future:
    """Begin a part of the session on another thread, if there is one to spare."""
    now = _CURRENT.session
    if not is_numpy() or now.workers is None or now.is_rehearsal:
        done: Future = Future()
        done.set_result(task(*args))
        return done
    return now.workers.submit(_within(dataclasses.replace(now, workers=None))(task), *args)


def side_by_side(task: Callable, items: Iterable) -> Iterator:
    """`map`, on the threads of the session."""
    if not spare_threads():
        return map(task, items)
    running = [start(task, item) for item in items]
    return (future.result() for future in running)


class Kernel:
    """A function of pytrees. It must be defined at the top of a module, and close over nothing."""

    def __init__(self, fn: Callable, options: dict[str, Any] = OLDER_EMITTERS) -> None:
        functools.update_wrapper(self, fn)
        self.fn, self._options = fn, tuple(options.items())

    def __call__(self, *args: Any) -> Any:
        if not is_numpy():
            return self.fn(*args)
        return self._results(args, np.asarray)

    def _results(self, args: tuple, taken: Callable) -> Any:
        form, arrays = split(args)
        program = self._program(form)
        return program.results.filled(map(taken, _run(program, arrays)))

    def _program(self, *arguments: Form) -> Program:
        now = _CURRENT.session
        if (program := now.programs.get((self, arguments))) is None:
            recipe = Recipe(self.fn, arguments, self._options, now.settings, now.device.id)
            program = now.programs[self, arguments] = program_of(recipe)
        return program


class Batched(Kernel):
    """A function of what all particles share, and of a pytree that has a row for each of them."""

    def __call__(self, shared: Any, rows: Any) -> Any:  # type: ignore[override]
        if not is_numpy():
            return self.fn(shared, rows)
        (fixed, held), (form, columns) = split((shared,)), split((rows,))
        lanes, count = _CURRENT.session.lanes, len(columns[0])
        leaves = tuple(((lanes, *shape[1:]), dtype) for shape, dtype in form.leaves)
        program = self._program(fixed, Form(form.tree, leaves))
        results = [
            np.empty((count, *shape[1:]), dtype) for shape, dtype in program.results.arrays()
        ]

        def run(first: int) -> None:
            batch = [_padded(column[first : first + lanes], lanes) for column in columns]
            for whole, part in zip(results, _run(program, held + batch), strict=True):
                whole[first : first + lanes] = np.asarray(part)[: count - first]

        others = side_by_side(run, range(lanes, count, lanes))
        run(0)
        list(others)
        return program.results.filled(results)


def fold(
    step: Callable, shared: Any, state: Any, rows: Any, count: int, like: Any
) -> tuple[Any, Any]:
    """`lax.scan` of step(shared, state, row) over the first rows, as a kernel.

    The other rows only keep the shapes the same, and give zeros. An output is shaped `like` this.
    The results stay with JAX, which may still be computing them, and are for other kernels.
    """
    arguments = shared, state, rows, np.int32(count), like
    return _folded(step)._results(arguments, lambda array: array)


@functools.cache
def _folded(step: Callable) -> Kernel:
    @functools.wraps(step)
    def folded(shared: Any, state: Any, rows: Any, count: jax.Array, like: Any) -> tuple[Any, Any]:
        def one(i: jax.Array, done: tuple) -> tuple:
            state, output = step(shared, done[0], jax.tree.map(lambda a: a[i], rows))
            return state, jax.tree.map(lambda a, b: a.at[i].set(b), done[1], output)

        length = len(jax.tree.leaves(rows)[0])
        outputs = jax.tree.map(lambda a: jax.numpy.zeros((length, *a.shape), a.dtype), like)
        return jax.lax.fori_loop(np.int32(0), count, one, (state, outputs))

    return Kernel(folded, WIDE_VECTORS)


def brief(fn: Callable) -> Kernel:
    """A kernel that runs so briefly that optimising it would never pay."""
    return Kernel(fn, HASTY)


def each(fn: Callable, shared: tuple, *rows: Any) -> Any:
    """fn(*shared, *row) for each particle, where fn is as for a `Kernel`."""
    return _mapped(fn)(shared, rows)


@functools.cache
def _mapped(fn: Callable) -> Batched:
    @functools.wraps(fn)
    def mapped(shared: tuple, rows: tuple) -> Any:
        return jax.vmap(functools.partial(fn, *shared))(*rows)

    return Batched(mapped)


def _padded(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) == count else rows[np.minimum(np.arange(count), len(rows) - 1)]


def _run(program: Program, arrays: list) -> list:
    now = _CURRENT.session
    if now.abandoned.is_set():
        raise CancelledError
    if now.is_rehearsal:
        _show_compiling()
        return [np.zeros(*leaf) for leaf in program.results.arrays()]
    if not program.executable.done():
        _wait_for([program.executable])
    return program.executable.result()(*arrays)
