"""A straight-line program, and the operations that its steps apply.

A program holds no parameter and no Python function of the user's, callbacks aside. It reads its
parameters from a table of numbers, so it can be compared, hashed, and run on any values of them.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array

from ..runtime.refusal import NoDerivative, forward_only, moves, refuse_derivatives

Numbers = Sequence[Any] | Mapping[int, Any]


@dataclasses.dataclass(frozen=True)
class Number:
    """An entry of the table of numbers."""

    index: int


@dataclasses.dataclass(frozen=True)
class Constant:
    """A scalar that is part of the program, such as an index or an exponent."""

    raw: bytes
    dtype: np.dtype


# An integer names a value: the arguments come first, and then each step's results.
Atom = int | Number | Constant


class Operation:
    """What a step does."""

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        raise NotImplementedError

    def parts(self) -> Sequence["Program"]:
        """The programs inside."""
        return ()

    def bodies(self) -> Sequence["Program"]:
        """Those of them that compute its value."""
        return self.parts()


@dataclasses.dataclass(frozen=True)
class Step:
    """An operation and its operands, with the shapes that go in and come out.

    A derivative rule may close over a value that the program computes. Each entry of `lent` puts
    one into the table of numbers, for this step.
    """

    operation: Operation
    operands: tuple[Atom, ...]
    inputs: tuple[jax.ShapeDtypeStruct, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]
    lent: tuple[tuple[int, Atom], ...]

    @functools.cached_property
    def uses(self) -> frozenset[int]:
        """The entries of the table that the programs inside it read."""
        inner = frozenset().union(*(part.uses for part in self.operation.parts()))
        return inner - dict(self.lent).keys()


@dataclasses.dataclass(frozen=True)
class Program:
    """A function from arrays to a list of arrays."""

    arguments: int
    steps: tuple[Step, ...]
    outputs: tuple[Atom, ...]

    def __call__(self, numbers: Numbers, *args: Any) -> list[Any]:
        values = list(args)

        def read(atom: Atom) -> Any:
            if isinstance(atom, Constant):
                return np.frombuffer(atom.raw, atom.dtype)[0]
            return numbers[atom.index] if isinstance(atom, Number) else values[atom]

        for step in self.steps:
            table = {i: numbers[i] for i in step.uses} | {i: read(atom) for i, atom in step.lent}
            values += step.operation(table, *map(read, step.operands))
        return list(map(read, self.outputs))

    @functools.cached_property
    def uses(self) -> frozenset[int]:
        """The entries of the table that it reads."""
        atoms = [
            atom for step in self.steps for atom in (*step.operands, *dict(step.lent).values())
        ]
        own = frozenset(atom.index for atom in (*atoms, *self.outputs) if isinstance(atom, Number))
        return own.union(*(step.uses for step in self.steps))

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.steps, self.outputs))

    def __hash__(self) -> int:
        return self._hash


@dataclasses.dataclass(frozen=True)
class Bind(Operation):
    """One of JAX's primitives. `key` stands for its parameters in comparisons."""

    primitive: Any
    params: dict[str, Any] = dataclasses.field(compare=False)
    key: Hashable

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        results = self.primitive.bind(*operands, **self.primitive.get_bind_params(self.params))
        return results if self.primitive.multiple_results else [results]


@dataclasses.dataclass(frozen=True)
class Undifferentiable(Operation):
    """An operation whose first `count` operands must not carry a derivative, and the reason."""

    operation: Operation
    count: int
    reason: str

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        fixed = refuse_derivatives(operands[: self.count], NoDerivative(self.reason))
        return self.operation(numbers, *fixed, *operands[self.count :])


@dataclasses.dataclass(frozen=True)
class Call(Operation):
    """A nested `jit` or `checkpoint`."""

    body: Program

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        return self.body(numbers, *operands)

    def parts(self) -> Sequence[Program]:
        return (self.body,)


@dataclasses.dataclass(frozen=True)
class Switch(Operation):
    """`lax.switch`, or with `platforms` a choice by platform, in which None is the default."""

    branches: tuple[Program, ...]
    platforms: tuple[tuple[str, ...] | None, ...] | None

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        branches = [functools.partial(branch, numbers) for branch in self.branches]
        if self.platforms is None:
            return lax.switch(operands[0], branches, *operands[1:])
        pairs = zip(self.platforms, branches, strict=True)
        named = {name: branch for names, branch in pairs for name in names or ["default"]}
        return lax.platform_dependent(*operands[1:], **named)

    def parts(self) -> Sequence[Program]:
        return self.branches


@dataclasses.dataclass(frozen=True)
class Select(Operation):
    """`lax.switch` as `vmap` runs it: every branch, with derivatives through the chosen one alone.

    Left to `vmap`, a switch inside Newton's implicit derivative could not be transposed.
    """

    branches: tuple[Program, ...]

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        index, results = operands[0], []
        for i, branch in enumerate(self.branches):
            inputs = {j: numbers[j] for j in branch.uses}, operands[1:]
            used, args = jax.tree.map(functools.partial(_moving_if, index == i), inputs)
            results.append(branch(used, *args))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def parts(self) -> Sequence[Program]:
        return self.branches


@dataclasses.dataclass(frozen=True)
class While(Operation):
    """`lax.while_loop`. The operands are the test's constants, the body's, and the state."""

    test: Program
    body: Program
    reason: str  # why reverse mode fails

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        carried = len(self.body.outputs)
        for_test, for_body, state = _split(
            operands, self.test.arguments - carried, self.body.arguments - carried
        )
        last = lax.while_loop(
            lambda state: self.test(numbers, *for_test, *state)[0],
            lambda state: self.body(numbers, *for_body, *state),
            state,
        )
        return [forward_only(value, self.reason) for value in last]

    def parts(self) -> Sequence[Program]:
        return self.test, self.body


@dataclasses.dataclass(frozen=True)
class Scan(Operation):
    """`lax.scan`. The operands are the constants, the state, and the scanned arrays."""

    body: Program
    constants: int
    carried: int
    length: int
    reverse: bool
    unroll: int

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        constants, state, scanned = _split(operands, self.constants, self.carried)

        def body(state: list, row: list) -> tuple:
            return tuple(_split(self.body(numbers, *constants, *state, *row), self.carried))

        return jax.tree.leaves(
            lax.scan(body, state, scanned, self.length, self.reverse, self.unroll)
        )

    def parts(self) -> Sequence[Program]:
        return (self.body,)


@dataclasses.dataclass(frozen=True)
class LinearSolve(Operation):
    """`lax.custom_linear_solve`, which is behind `jnp.linalg.solve` and `cg`.

    The operands are the constants of the product, of its transpose and of the two solves, and then
    the right-hand side.
    """

    product: Program
    solve: Program
    transposed_solve: Program | None
    constants: tuple[int, ...]

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        for_product, _, for_solve, for_transpose, right = _split(operands, *self.constants)

        def solver(program: Program, constants: list) -> Callable:
            return lambda _, b: tuple(_split(program(numbers, *constants, *b), len(right)))

        solution, extra = lax.custom_linear_solve(
            lambda x: self.product(numbers, *for_product, *x),
            right,
            solver(self.solve, for_solve),
            solver(self.transposed_solve, for_transpose) if self.transposed_solve else None,
            has_aux=True,
        )
        return [*solution, *extra]

    def parts(self) -> Sequence[Program]:
        return [part for part in (self.product, self.solve, self.transposed_solve) if part]


@dataclasses.dataclass(frozen=True)
class CustomDerivative(Operation):
    """A function with a derivative rule of its own, as from `custom_jvp` or `custom_vjp`.

    The rule takes the operands and the tangents of those that are `explicit`, and returns the
    results and their tangents. It says nothing of what the function closes over, which is the other
    operands and the numbers, so the derivative in those is taken through the body. Without a rule,
    a derivative in the explicit operands fails for the given `reason`.
    """

    body: Program
    rule: Program | None
    explicit: tuple[int, ...]
    reason: str = ""

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        function = jax.custom_jvp(self._value)
        function.defjvp(self._jvp, symbolic_zeros=True)
        return function(numbers, list(operands))

    def parts(self) -> Sequence[Program]:
        return [self.body] if self.rule is None else [self.body, self.rule]

    def bodies(self) -> Sequence[Program]:
        return (self.body,)

    def _value(self, numbers: Numbers, operands: list) -> list:
        return self.body(numbers, *operands)

    def _jvp(self, primals: tuple, tangents: tuple) -> tuple[list, list]:
        (numbers, operands), explicit = primals, [tangents[1][i] for i in self.explicit]
        terms = self._through_body(primals, tangents)
        if not any(map(moves, explicit)):
            results = list(self(numbers, *operands))
        elif self.rule is None:
            raise NoDerivative(self.reason)
        else:
            dense = [t if moves(t) else jnp.zeros(t.shape, t.dtype) for t in explicit]
            results, changes = _split(self.rule(numbers, *operands, *dense), len(self.body.outputs))
            terms.append(changes)
        totals = (functools.reduce(jnp.add, parts) for parts in zip(*terms, strict=True))
        return results, [
            next(totals) if terms and is_float(kind) else SymbolicZero(kind.to_tangent_aval())
            for kind in map(jax.typeof, results)
        ]

    def _closes_over(self, operand: int) -> bool:
        """JAX forgets which these are when it runs a jaxpr again, but the rule never reads them."""
        if operand not in self.explicit or self.rule is None:
            return operand not in self.explicit
        read = (*self.rule.outputs, *(atom for step in self.rule.steps for atom in step.operands))
        return operand not in read

    def _through_body(self, primals: tuple, tangents: tuple) -> list[list]:
        """The change due to what the function closes over, if any of that moves."""
        numbers, operands = primals
        moving = (
            {i: t for i, t in tangents[0].items() if moves(t) and i in self.body.uses},
            {i: t for i, t in enumerate(tangents[1]) if moves(t) and self._closes_over(i)},
        )

        def body(new_numbers: dict, new_operands: dict) -> list:
            args = [new_operands.get(i, operand) for i, operand in enumerate(operands)]
            return floats(self.body(numbers | new_numbers, *args))

        at = {i: numbers[i] for i in moving[0]}, {i: operands[i] for i in moving[1]}
        return [jax.jvp(body, at, moving)[1]] if any(moving) else []


def is_float(value: Any) -> bool:
    """Whether an array, or the type of one, can have a derivative."""
    return jnp.issubdtype(value.dtype, jnp.inexact)


def floats(values: Sequence[Array]) -> list[Array]:
    """Those that can have a derivative."""
    return [value for value in values if is_float(jax.typeof(value))]


def _moving_if(chosen: Array, value: Any) -> Any:
    return lax.select(chosen, value, lax.stop_gradient(value)) if floats([value]) else value


def _split(items: Sequence[Any], *lengths: int) -> list[list[Any]]:
    """Runs of the given lengths, and then the rest."""
    ends = [0, *np.cumsum(lengths, dtype=int), len(items)]
    return [list(items[a:b]) for a, b in zip(ends, ends[1:], strict=False)]
