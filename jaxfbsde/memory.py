"""Keeping a run under `memory_limit`.

Each scheme estimates what it holds, with factors that follow XLA's own count of its buffers.
`make bench ONLY=memory` sets the two side by side.
"""

from typing import Any

import jax

from .equation.problem import Problem, functions_of, lowered
from .runtime.forms import by_form
from .runtime.refusal import UNTRANSFORMABLE
from .tracing.analysis import footprint
from .tracing.snapshot import Traced

MEMORY_LIMIT = 8e9  # bytes; half the memory of an ordinary laptop
_NEAR = 8  # an estimate within this factor of the limit is checked against the compiled program


class RunTooLarge(MemoryError, ValueError):
    """A run that was refused before it began."""


def too_large(what: str, needed: float, limit: float) -> RunTooLarge:
    """The refusal. The sizes are in bytes."""
    return RunTooLarge(
        f"{what} would need about {needed / 1e9:.3g} GB of memory, and memory_limit is "
        f"{limit / 1e9:.3g} GB. Lower M or N, or raise memory_limit."
    )


def check_paths(M: int, N: int, numbers: int, dtype: Any) -> None:
    """Refuse paths that hold so many numbers at each node, if they would not fit."""
    if (needed := 2 * M * (N + 1) * numbers * dtype.itemsize) > MEMORY_LIMIT:
        raise RunTooLarge(
            f"{M} paths of {N} steps would need about {needed / 1e9:.3g} GB of memory, and the "
            f"most is {MEMORY_LIMIT / 1e9:.3g} GB. Draw fewer at a time."
        )


def is_near(estimate: float, limit: float) -> bool:
    """Whether an estimate leaves too little room to be taken on trust."""
    return _NEAR * estimate >= limit


def compiled_bytes(compiled: Any) -> int:
    """XLA's own count for a program, or 0 if the backend keeps none."""
    if (found := compiled.memory_analysis()) is None:
        return 0
    return found.temp_size_in_bytes + found.argument_size_in_bytes + found.output_size_in_bytes


def check_compiled(compiled: Any, limit: float) -> None:
    """No estimate knows all that a user's function holds, so near the limit ask the compiler."""
    if (needed := compiled_bytes(compiled)) > limit:
        raise too_large("This run", needed, limit)


@by_form
def function_work(fn: Traced) -> int:
    """The numbers that a function holds for one point. About half of its arrays fuse away."""
    try:
        sizes = footprint(fn)
    except UNTRANSFORMABLE:  # a function that the scheme never differentiates
        return 0
    return max([*sizes, sum(sizes) // 2])


def problem_work(problem: Problem) -> dict[str, int]:
    """`function_work` for each function of the problem."""
    return {name: function_work(fn) for name, fn in functions_of(lowered(problem)).items()}


def wall_numbers(problem: Problem) -> int:
    """The numbers in the gradients of all the walls at one point."""
    inside = functions_of(lowered(problem)).get("inside")
    return 0 if inside is None else inside.output.size * max(problem.d, problem.q)


def parameter_count(problem: Problem) -> int:
    """The numbers in the problem itself."""
    return sum(leaf.size for leaf in jax.tree.leaves(lowered(problem)))
