"""Dense linear algebra that cannot hang, however it is batched and differentiated.

Before version 0.12.1, jaxlib shares a batched LAPACK call among XLA's threads, and blocks one of
them until it is done. With as many such calls at once as there are threads, the program hangs. So
each such primitive is wrapped in one of ours, which keeps its rules, and on a CPU is compiled to a
loop over the batch.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from ..runtime.execution import full_precision
from .program import Bind, Numbers, Operation, floats, is_float
from .record import Recorder

_CAN_HANG = jax.__version_info__ < (0, 12, 1)
_LAPACK = (
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
)

_in_turn = Primitive("one_matrix_at_a_time")
_in_turn.multiple_results = True


@dataclasses.dataclass(frozen=True)
class _InTurn(Operation):
    call: Bind

    def __call__(self, numbers: Numbers, *operands: Any) -> Sequence[Any]:
        return _in_turn.bind(*operands, call=self.call)


def adapt(call: Bind) -> Operation:
    """The operation, made safe if it needs to be."""
    return _InTurn(call) if _CAN_HANG and call.primitive.name in _LAPACK else call


def hang_free(fn: Callable) -> Callable:
    """The same function of arrays, with every factorisation and solve in it made safe."""

    @functools.wraps(fn)
    def safe(*args: Any) -> Any:
        recorder = Recorder("A factorisation", adapt)
        with full_precision():
            program, shapes = recorder.record(fn, *args)
        results = program(recorder.numbers, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return safe if _CAN_HANG else full_precision()(fn)


def _plain(*operands: Any, call: Bind) -> list:
    return list(call((), *operands))


def _looped(*operands: Any, call: Bind) -> list:
    batch = max((operand.shape for operand in operands), key=len)[:-2]
    if not batch:
        return _plain(*operands, call=call)
    stacks = [a.reshape(math.prod(batch), *a.shape[len(batch) :]) for a in operands]
    results = lax.map(lambda each: _plain(*each, call=call), stacks)
    return [result.reshape(batch + result.shape[1:]) for result in results]


def _types(*operands: Any, call: Bind) -> list:
    results, _ = call.primitive.abstract_eval(*operands, **call.params)
    return list(results) if call.primitive.multiple_results else [results]


def _batch(operands: Sequence, axes: Sequence, call: Bind) -> tuple[list, list]:
    results = hang_free(jax.vmap(functools.partial(_plain, call=call), tuple(axes)))(*operands)
    return results, [0] * len(results)


def _of_some(call: Bind, operands: Sequence, chosen: list[int], *values: Any) -> list:
    given = dict(zip(chosen, values, strict=True))
    return _plain(*(given.get(i, operand) for i, operand in enumerate(operands)), call=call)


def _jvp(operands: Sequence, tangents: Sequence, call: Bind) -> tuple[list, list]:
    moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, ad.Zero)]

    def both(operands: Sequence, tangents: list) -> tuple[list, list]:
        fn = functools.partial(_of_some, call, operands, moving)
        results, changes = jax.jvp(fn, [operands[i] for i in moving], tangents)
        return results, floats(changes)

    results, changes = hang_free(both)(operands, [tangents[i] for i in moving])
    still = [ad.Zero(jax.typeof(result).to_tangent_aval()) for result in results]
    pairs = zip(results, still, strict=True)
    return results, [changes.pop(0) if is_float(result) else zero for result, zero in pairs]


def _transpose(cotangents: Sequence, *operands: Any, call: Bind) -> list:
    """Only the solves are linear, and only in their last operand."""
    *matrix, right = operands

    def transposed(matrix: list, cotangent: Any) -> Any:
        solve = functools.partial(_plain, *matrix, call=call)
        return jax.linear_transpose(solve, right.aval)([cotangent])[0]

    return [None] * len(matrix) + [hang_free(transposed)(matrix, ad.instantiate_zeros(*cotangents))]


_in_turn.def_impl(_plain)
_in_turn.def_abstract_eval(_types)
batching.primitive_batchers[_in_turn] = _batch
ad.primitive_jvps[_in_turn] = _jvp
ad.primitive_transposes[_in_turn] = _transpose
mlir.register_lowering(_in_turn, mlir.lower_fun(_plain))
mlir.register_lowering(_in_turn, mlir.lower_fun(_looped), platform="cpu")
