"""What the form of a function tells the solver."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters import partial_eval

from .program import (
    Bind,
    Call,
    CustomDerivative,
    Numbers,
    Operation,
    Program,
    Select,
    Step,
    Switch,
    is_float,
)
from .snapshot import Traced

JUMPS = ("gt", "ge", "lt", "le", "sign")
KINKS = (*JUMPS, "max", "min", "abs", "clamp")
_ROUNDINGS = ("floor", "ceil", "round", "rem")
_STAIRCASES = (*JUMPS, *_ROUNDINGS, "le_to", "lt_to", "argmax", "argmin", "top_k")
_MARK = 7919  # a batch size by which the batched arrays can be told from the others


def reads(fn: Callable, *args: Any) -> list[bool]:
    """Whether the output of `fn` is computed from each of its array arguments."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return list(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def switches(
    fn: Traced, kinds: tuple[str, ...] = KINKS, *, nested: bool = True, scalar: bool = True
) -> list[Traced]:
    """For each operation of these kinds, the function of fn's arguments at whose zeros it turns.

    That is the difference of its two sides, or its only operand. With `nested`, operations count
    wherever they stand: in a `jit`, a branch, or a function with its own derivative, as `relu` is.
    """
    moving = [True] * fn.program.arguments
    return [
        dataclasses.replace(fn, program=cut, tree=jax.tree.structure(0), results=(shape,))
        for cut, shape in _cuts(fn.program, moving, kinds, nested)
        if shape.shape == () or not scalar
    ]


def _cuts(
    program: Program, moving: list[bool], kinds: tuple[str, ...], nested: bool
) -> Iterator[tuple[Program, jax.ShapeDtypeStruct]]:
    """The program up to each switch that rests on a moving argument, and that switch's shape."""
    moving = list(moving)
    for position, step in enumerate(program.steps):
        operands = [isinstance(atom, int) and moving[atom] for atom in step.operands]
        lasts = []
        if any(operands) and _kind(step) in kinds and all(map(is_float, step.inputs)):
            sides = _Difference(), step.operands[:2], step.inputs[:2]
            lasts.append(Step(*sides, (step.inputs[0].update(shape=step.results[0].shape),), ()))
        elif nested and isinstance(step.operation, Call | Select | Switch | CustomDerivative):
            for body in step.operation.bodies():
                own = np.s_[len(operands) - body.arguments :]  # a branch does not take its index
                for cut, shape in _cuts(body, operands[own], kinds, nested):
                    given = step.operands[own], step.inputs[own]
                    lasts.append(Step(Call(cut), *given, (shape,), step.lent))
        for last in lasts:
            steps = (*program.steps[:position], last)
            yield Program(program.arguments, steps, (len(moving),)), last.results[0]
        moving += [any(operands)] * len(step.results)


@dataclasses.dataclass(frozen=True)
class _Difference(Operation):
    def __call__(self, numbers: Numbers, *sides: Any) -> list:
        return [functools.reduce(jax.lax.sub, sides)]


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


def branches(fn: Callable, *args: Any, on: tuple[int, ...] = (0,)) -> bool:
    """Whether `fn` compares or rounds real numbers that rest on the arguments of these places.

    A gradient does so wherever it has a jump.
    """
    jaxpr = live(fn, *args)
    moving = {jaxpr.invars[i] for i in on}
    for eqn in jaxpr.eqns:
        if any(not isinstance(atom, core.Literal) and atom in moving for atom in eqn.invars):
            truncates = eqn.primitive.name == "convert_element_type" and is_float(
                eqn.invars[0].aval
            )
            if _is_one_of((*_STAIRCASES, "eq", "sort"), eqn) or (
                truncates and not is_float(eqn.outvars[0].aval)
            ):
                return True
            moving.update(eqn.outvars)
    return False


def live(fn: Callable, *args: Any) -> Any:
    """The jaxpr of `fn`, without what its output does not need."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)[0]


def takes_roots(fn: Callable, *args: Any) -> bool:
    """Whether the output of `fn` rests on a root, or on a power that need not be whole."""
    return _applies(("sqrt", "cbrt", "pow"), live(fn, *args))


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
