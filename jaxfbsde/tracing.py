"""A user's function, split into a program and the numbers that it uses.

`trace` lifts every array, tracer and float that a function holds or closes over into the leaves of
a pytree. Two functions that differ only in those numbers then share one compiled solver, and the
solver can be differentiated in any of them.
"""

import collections
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.extend.core as core
import numpy as np
from jax.interpreters import partial_eval

_REMEMBERED = 256  # traced functions kept, the least recently used going first
_traces: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()


class _Program:
    """A jaxpr that compares equal to any other with the same structure."""

    def __init__(self, jaxpr: core.Jaxpr, outputs: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self._key = (_structure(jaxpr), outputs)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self._key == other._key


class Traced(eqx.Module):
    """A function of arrays whose every parameter is a leaf."""

    numbers: list[Any]
    program: _Program = eqx.field(static=True)

    def __call__(self, *args: Any) -> Any:
        run = core.jaxpr_as_fun(core.ClosedJaxpr(self.program.jaxpr, ()))
        return jax.tree.unflatten(self.program.outputs, run(*self.numbers, *args))


def trace(fn: Callable, *args: jax.ShapeDtypeStruct, again: bool = False) -> Traced:
    """Trace `fn` at the given shapes, or reuse an earlier trace unless `again`."""
    if isinstance(fn, Traced):
        return fn
    leaves, tree = jax.tree.flatten(fn)
    is_number = [eqx.is_array(leaf) or isinstance(leaf, float) for leaf in leaves]
    held = [leaf for leaf, number in zip(leaves, is_number, strict=True) if number]
    rest = tuple(None if number else leaf for leaf, number in zip(leaves, is_number, strict=True))

    def flat(held: list[Any], *inputs: Any) -> Any:
        numbers = iter(held)
        return jax.tree.unflatten(tree, [next(numbers) if r is None else r for r in rest])(*inputs)

    default_float = jax.dtypes.canonicalize_dtype(float)
    key = (tree, tuple(map(_hashable, rest)), tuple(map(jax.typeof, held)), args, default_float)
    if again or key not in _traces:
        closed, shapes = jax.make_jaxpr(flat, return_shape=True)(held, *args)
        jaxpr, literals = _lift_literals(closed.jaxpr)
        numbers = [*closed.consts, *literals]
        program = _Program(jaxpr, jax.tree.structure(shapes))
        if any(isinstance(number, jax.core.Tracer) for number in numbers):
            return Traced([*numbers, *held], program)
        _traces[key] = numbers, program, fn
        if len(_traces) > _REMEMBERED:
            _traces.popitem(last=False)
    _traces.move_to_end(key)
    numbers, program, _ = _traces[key]
    return Traced([*numbers, *held], program)


def reads(fn: Callable, *args: Any) -> list[bool]:
    """Whether the output of `fn` is computed from each of its array arguments."""
    jaxpr = jax.make_jaxpr(fn)(*args).jaxpr
    return list(partial_eval.dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1])


def switches(fn: Traced) -> list[Callable]:
    """For each scalar comparison, maximum or minimum in `fn`, the difference of its two sides."""
    jaxpr = fn.program.jaxpr
    varying = set(jaxpr.invars[len(fn.numbers) :])
    found = []
    for position, eqn in enumerate(jaxpr.eqns):
        if not any(isinstance(atom, core.Var) and atom in varying for atom in eqn.invars):
            continue
        varying.update(eqn.outvars)
        sides: list[Any] = [atom.aval for atom in eqn.invars]
        real_scalars = all(side.shape == () and side.dtype.kind == "f" for side in sides)
        if eqn.primitive.name in ("gt", "ge", "lt", "le", "max", "min") and real_scalars:
            cut = jaxpr.replace(eqns=jaxpr.eqns[:position], outvars=eqn.invars)
            run = core.jaxpr_as_fun(core.ClosedJaxpr(cut, ()))
            found.append(lambda *args, run=run: jax.lax.sub(*run(*fn.numbers, *args)))
    return found


def _lift_literals(jaxpr: core.Jaxpr) -> tuple[core.Jaxpr, list[Any]]:
    """Make leading inputs of the constants, then of the float literals."""
    names: list[Any] = []
    values: list[Any] = []

    def lift(atom: Any) -> Any:
        aval = atom.aval
        if not isinstance(atom, core.Literal) or not np.issubdtype(aval.dtype, np.floating):
            return atom
        names.append(core.Var(aval))
        values.append(np.asarray(atom.val, aval.dtype))
        return names[-1]

    # A literal exponent stays: the compiler turns x**2.0 and x**0.5 into far cheaper operations.
    eqns = [
        eqn if eqn.primitive.name == "pow" else eqn.replace(invars=list(map(lift, eqn.invars)))
        for eqn in jaxpr.eqns
    ]
    inputs = [*jaxpr.constvars, *names, *jaxpr.invars]
    lifted = jaxpr.replace(
        constvars=[], invars=inputs, eqns=eqns, debug_info=jaxpr.debug_info.with_unknown_names()
    )
    return lifted, values


def _structure(item: Any) -> Hashable:
    """A key that is equal for two jaxprs only if they compute the same thing."""
    if isinstance(item, core.ClosedJaxpr):  # which newer versions of JAX make the same as Jaxpr
        return _equations(item.jaxpr), tuple(map(_Identity, item.consts))
    if isinstance(item, core.Jaxpr):
        return _equations(item)
    return tuple(map(_structure, item)) if isinstance(item, tuple | list) else _hashable(item)


def _equations(jaxpr: core.Jaxpr) -> Hashable:
    index: dict[Any, int] = {}

    def name(atoms: Sequence[Any]) -> Hashable:
        return tuple(
            (np.asarray(atom.val).tobytes(), atom.aval)
            if isinstance(atom, core.Literal)
            else (index.setdefault(atom, len(index)), atom.aval)
            for atom in atoms
        )

    def params(eqn: Any) -> Hashable:
        return tuple(
            # A derivative rule is wrapped anew at each trace; its place in the source names it.
            (key, value.debug_info.func_src_info if key == "jvp_jaxpr_fun" else _structure(value))
            for key, value in sorted(eqn.params.items())
        )

    head = name([*jaxpr.constvars, *jaxpr.invars])
    body = tuple((e.primitive, name(e.invars), params(e), name(e.outvars)) for e in jaxpr.eqns)
    return head, body, name(jaxpr.outvars)


class _Identity:
    """Compares by identity, and keeps its object alive so that the identity stays unique."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item


def _hashable(item: Any) -> Hashable:
    try:
        hash(item)
    except TypeError:
        return _Identity(item)
    return item
