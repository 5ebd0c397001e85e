"""What the form of a function tells the solver."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core
from jax.interpreters import partial_eval

from .program import Bind, CustomDerivative, Program, Step, is_float
from .snapshot import Traced

COMPARISONS = ("gt", "ge", "lt", "le")
_ROUNDINGS = ("sign", "floor", "ceil", "round", "rem")
_STAIRCASES = (*COMPARISONS, *_ROUNDINGS, "le_to", "lt_to", "argmax", "argmin", "top_k")
_MARK = 7919  # a batch size by which the batched arrays can be told from the others


def reads(fn: Callable, *args: Any) -> list[bool]:
    """Whether the output of `fn` is computed from each of its array arguments."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return list(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def switches(fn: Traced, kinds: tuple[str, ...] = (*COMPARISONS, "max", "min")) -> list[Callable]:
    """For each scalar comparison, maximum or minimum in `fn`, the difference of its two sides."""
    program, found = fn.program, []
    varies = [True] * program.arguments
    for position, step in enumerate(program.steps):
        moves = any(isinstance(atom, int) and varies[atom] for atom in step.operands)
        varies += [moves] * len(step.results)
        real_scalars = all(side.shape == () and is_float(side) for side in step.inputs)
        if moves and real_scalars and _kind(step) in kinds:
            cut = Program(program.arguments, program.steps[:position], step.operands)
            found.append(lambda *args, cut=cut: jax.lax.sub(*cut(fn.numbers, *args)))
    return found


def may_jump(fn: Traced) -> bool:
    """Whether `fn` compares or rounds real numbers, and so may jump where JAX sees no slope."""

    def inside(step: Step) -> bool:
        if isinstance(step.operation, CustomDerivative):  # whose rule is taken at its word
            return False
        kind = _kind(step)
        truncates = kind == "convert_element_type" and not is_float(step.results[0])
        if (kind in _STAIRCASES or truncates) and is_float(step.inputs[0]):
            return True
        return any(inside(inner) for part in step.operation.parts() for inner in part.steps)

    return any(map(inside, fn.program.steps))


def stops_gradients(fn: Traced) -> bool:
    """Whether `fn` hides a part of its slope from JAX on purpose."""
    return _applies(("stop_gradient",), jax.make_jaxpr(fn.__call__)(*fn.shapes).jaxpr)


def branches(fn: Callable, *args: Any) -> bool:
    """Whether `fn` compares or rounds real numbers. A gradient does so wherever it has a jump."""
    return any(map(is_branching, jax.make_jaxpr(fn)(*args).jaxpr.eqns))


def is_branching(eqn: Any) -> bool:
    """The same for one equation of a jaxpr."""
    return _is_one_of((*_STAIRCASES, "eq", "sort"), eqn)


def takes_roots(fn: Callable, *args: Any) -> bool:
    """Whether the output of `fn` rests on a root, or on a power that need not be whole."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    live = partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[0]
    return _applies(("sqrt", "cbrt", "pow"), live)


def _applies(kinds: tuple[str, ...], jaxpr: Any) -> bool:
    return any(_is_one_of(kinds, eqn) for eqn in jaxpr.eqns)


def _is_one_of(kinds: tuple[str, ...], eqn: Any) -> bool:
    found = eqn.primitive.name in kinds and is_float(eqn.invars[0].aval)
    return found or any(_applies(kinds, inner) for inner in core.jaxprs_in_params(eqn.params))


def footprint(fn: Traced) -> list[int]:
    """The sizes of the arrays that `fn` computes for each point."""

    def sizes(jaxpr: Any) -> Iterator[int]:
        for eqn in jaxpr.eqns:
            shapes = [getattr(result.aval, "shape", ()) for result in eqn.outvars]
            yield from (math.prod(shape) // _MARK for shape in shapes if _MARK in shape)
        for inner in core.subjaxprs(jaxpr):
            yield from sizes(inner)

    points = [jax.ShapeDtypeStruct((_MARK, *shape.shape), shape.dtype) for shape in fn.shapes]
    blank = jax.tree.map(lambda number: jax.ShapeDtypeStruct(number.shape, number.dtype), fn)
    return list(sizes(_mapped.trace(blank, points).jaxpr.jaxpr))


@jax.jit
def _mapped(fn: Traced, points: list) -> Any:
    return jax.vmap(fn.__call__)(*points)


def _kind(step: Step) -> str | None:
    return step.operation.primitive.name if isinstance(step.operation, Bind) else None
