"""Coefficients that depend on time, and the times at which a step reads them.

Nested grids share their blind spots: a switch, a pulse or a cycle can fall alike on all of them. So
a fresh path takes each step with the coefficients of one random time within it. What the nodes
would miss is then in the mean, and its noise is in the bar.
"""

from typing import Any, TypeVar

import jax
from jaxtyping import ArrayLike

from ..runtime.forms import by_form
from ..tracing.analysis import reads
from ..tracing.snapshot import Traced
from .problem import Problem, altered, without

Tree = TypeVar("Tree")


def during(problem: Problem, start: ArrayLike | None, end: ArrayLike | None = None) -> Problem:
    """The problem whose coefficients are read between these times, or only at the first."""
    if start is None or not depends_on_time(problem):
        return problem
    kept = {name: getattr(problem, name) for name in _dated(problem)}
    return altered(windowed(problem, start, start if end is None else end), **kept)


def windowed(tree: Tree, start: ArrayLike, end: ArrayLike) -> Tree:
    """The same for all the functions in any pytree."""

    def narrowed(leaf: Any) -> Any:
        return (
            altered(leaf, window=(start, end)) if _is_traced(leaf) and _reads_time(leaf) else leaf
        )

    return jax.tree.map(narrowed, tree, is_leaf=_is_traced)


@by_form
def depends_on_time(problem: Problem) -> bool:
    """Whether `during` changes it."""
    return bool(timed_functions(without(problem, *_dated(problem))))


def timed_functions(tree: Any) -> list[Traced]:
    """The functions in a pytree that read t."""
    return [fn for fn in jax.tree.leaves(tree, _is_traced) if _is_traced(fn) and _reads_time(fn)]


def _dated(problem: Problem) -> list[str]:
    """What is asked at exact times. A step of the user's own is told its start and its length."""
    return ["events", "step", *["obstacle"] * (problem.exercise_times is not None)]


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, Traced)


def _reads_time(fn: Traced) -> bool:
    return fn.clock is not None and _arguments_read(altered(fn, window=None))[fn.clock]


@by_form
def _arguments_read(fn: Traced) -> list[bool]:
    return reads(fn.__call__, *fn.shapes)
