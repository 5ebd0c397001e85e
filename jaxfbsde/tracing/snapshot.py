"""A function as it was at one moment: `Snapshot` for the user, and `Traced` for the solver."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.execution import full_precision
from ..runtime.forms import by_form
from ..runtime.sharding import as_inside, unsharded
from .linalg import adapt
from .program import Program
from .record import Recorder
from .waves import computed_once

Shapes = tuple[jax.ShapeDtypeStruct, ...]

# JAX remembers the trace of a function that it has seen under `jit`, in a loop or in a branch, and
# with it the old values of its globals. Under a new value of this context it remembers nothing.
_occasion = jax.make_user_context(None)

# Which leaves of a module are inputs of its program, so that `eqx.tree_at` and transformations can
# replace them. A field that goes into `math` or an `if` cannot be one, so fewer are then tried.
_INPUT_TESTS = (
    lambda leaf: eqx.is_array(leaf) or isinstance(leaf, float),
    eqx.is_array,
    lambda leaf: isinstance(leaf, jax.core.Tracer),
)


class Traced(eqx.Module):
    """A function of arrays whose every parameter is a leaf.

    With a `window`, it is read at the time in that interval which is nearest to the one given.
    """

    numbers: list[Any]
    program: Program = eqx.field(static=True)
    shapes: Shapes = eqx.field(static=True)
    tree: Any = eqx.field(static=True)
    results: Shapes = eqx.field(static=True)
    window: tuple[Any, Any] | None = None

    def __call__(self, *args: Any) -> Any:
        pairs = zip(args, self.shapes, strict=True)
        cast = [jax.lax.convert_element_type(arg, shape.dtype) for arg, shape in pairs]
        if self.window is not None and self.clock is not None:
            cast[self.clock] = jnp.clip(cast[self.clock], *self.window)
        results = unsharded(self.program)(self.numbers, *cast)
        return jax.tree.unflatten(self.tree, map(jnp.asarray, results))

    @property
    def clock(self) -> int | None:
        """The place of the time among its arguments: the first scalar."""
        return next((i for i, shape in enumerate(self.shapes) if shape.shape == ()), None)

    @property
    def output(self) -> Any:
        """The shape of what it returns."""
        return jax.tree.unflatten(self.tree, self.results)


@dataclasses.dataclass(frozen=True, eq=False)
class _Record:
    """The part of a snapshot that no transformation sees."""

    name: str
    blank: Traced  # with None for each number that is a leaf of the function, or a tracer
    tree: Any
    leaves: tuple[Any, ...]  # the shape of each leaf that is an input, and otherwise the leaf
    double: bool  # whether 64 bits were enabled, without which its program may not run

    def __hash__(self) -> int:
        return hash(self.blank.program)

    def __eq__(self, other: object) -> bool:
        return self is other or (
            isinstance(other, _Record)
            and self.tree == other.tree
            and _same(self.leaves, other.leaves)
            and jax.tree.flatten(self.blank)[1:] == jax.tree.flatten(other.blank)[1:]
            and _same(self.blank.numbers, other.blank.numbers)
        )


@jax.tree_util.register_pytree_with_keys_class
class Snapshot:
    """A function that goes on computing what it did when the snapshot was taken.

    It has the function's attributes. Its leaves are the function's own, and any tracers that the
    function closed over. Arguments of other shapes or a higher precision go to the function itself.
    """

    def __init__(self, function: Any, tracers: Sequence[Any], record: _Record) -> None:
        self._function, self._tracers, self._record = function, tuple(tracers), record

    def __call__(self, *args: Any, **named: Any) -> Any:
        shapes = self._record.blank.shapes
        if named or len(args) != len(shapes) or not all(map(_fits, args, shapes)):
            return self._function(*args, **named)
        return trace(self._record.name, self, shapes)(*args)

    def __getattr__(self, name: str) -> Any:
        if name in ("_function", "_tracers", "_record") or name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._function, name)

    def __repr__(self) -> str:
        return repr(self._function)

    def __deepcopy__(self, memo: dict) -> "Snapshot":
        return self

    def __reduce__(self) -> tuple:
        """JAX's primitives cannot be pickled, so the function is, with the numbers to expect."""
        name, shapes = self._record.name, self._record.blank.shapes
        return _restore, (name, self._function, shapes, trace(name, self, shapes).numbers)

    def tree_flatten_with_keys(self) -> tuple[tuple, _Record]:
        key = jax.tree_util.GetAttrKey
        return ((key("_function"), self._function), (key("_tracers"), self._tracers)), self._record

    @classmethod
    def tree_unflatten(cls, record: _Record, children: Sequence[Any]) -> "Snapshot":
        return cls(children[0], children[1], record)

    def _inputs(self) -> list[Any] | None:
        """The leaves that the program takes, or None if one was replaced by what it cannot take."""
        leaves, tree = jax.tree.flatten(self._function)
        if tree != self._record.tree:
            return None
        inputs = []
        for leaf, recorded in zip(leaves, self._record.leaves, strict=True):
            if isinstance(recorded, jax.ShapeDtypeStruct) and _INPUT_TESTS[0](leaf):
                on_host = isinstance(leaf, float | np.ndarray)
                inputs.append(np.asarray(leaf, _shape(leaf).dtype) if on_host else leaf)
                leaf = _shape(leaf)
            if not _same([leaf], [recorded]):
                return None
        return inputs


def function_of(held: Snapshot) -> Any:
    """The function of which this is a snapshot."""
    return held._function


def snapshot(name: str, fn: Callable, shapes: Shapes) -> Snapshot:
    """The function as it is now. A snapshot stays as it is, if it serves for these arguments."""
    if isinstance(fn, Snapshot):
        runs = fn._record.blank.shapes == shapes and fn._record.double <= _double()
        if runs and fn._inputs() is not None:
            return fn
        fn = fn._function
    leaves, tree = jax.tree.flatten(fn)
    leaves = [leaf.copy() if isinstance(leaf, np.ndarray) else leaf for leaf in leaves]
    *hopeful, last = dict.fromkeys(tuple(map(test, leaves)) for test in _INPUT_TESTS)
    for is_input in hopeful:
        with contextlib.suppress(Exception):
            return _take(name, tree, leaves, is_input, shapes)
    return _take(name, tree, leaves, last, shapes)


def trace(name: str, fn: Callable, shapes: Shapes) -> Traced:
    """The function's program, and its numbers."""
    if isinstance(fn, Traced):
        return fn
    held = snapshot(name, fn, shapes)
    blank, leaves = held._record.blank, iter([*(held._inputs() or ()), *held._tracers])
    numbers = [next(leaves) if number is None else number for number in blank.numbers]
    return dataclasses.replace(blank, numbers=numbers)


def composed(name: str, module: Callable, shapes: Shapes) -> Traced:
    """One of the solver's own modules, all of whose leaves are arrays. Each form is traced once.

    The leaves are the first of its numbers, in their order.
    """
    blank, leaves = _blank(name, module, shapes, _double()), jax.tree.leaves(module)
    return dataclasses.replace(blank, numbers=[*leaves, *blank.numbers[len(leaves) :]])


@by_form
def _blank(name: str, module: Callable, shapes: Shapes, _: bool) -> Traced:
    leaves, tree = jax.tree.flatten(module)
    return _take(name, tree, leaves, (True,) * len(leaves), shapes)._record.blank


def _take(name: str, tree: Any, leaves: list, is_input: tuple, shapes: Shapes) -> Snapshot:
    inputs = [leaf for leaf, chosen in zip(leaves, is_input, strict=True) if chosen]

    def flat(*args: Any) -> Any:
        given = iter(args)
        pairs = zip(leaves, is_input, strict=True)
        return jax.tree.unflatten(tree, [next(given) if c else leaf for leaf, c in pairs])(*given)

    def attempt() -> tuple[Recorder, Program, Any]:
        recorder = Recorder(name, lambda call: adapt(computed_once(call)))
        with full_precision():
            return recorder, *recorder.record(
                flat, *inputs, *map(as_inside, shapes), held=len(inputs)
            )

    try:
        recorder, program, results = attempt()
        may_be_stale = recorder.nests_user_code
    except jax.errors.UnexpectedTracerError:  # a remembered trace can hold a dead tracer
        may_be_stale = True
    if may_be_stale:
        with _occasion(object()):
            recorder, program, results = attempt()

    captured = recorder.numbers[len(inputs) :]
    tracers = [number for number in captured if isinstance(number, jax.core.Tracer)]
    fixed = [None if isinstance(number, jax.core.Tracer) else number for number in captured]
    outputs = tuple(jax.ShapeDtypeStruct(r.shape, r.dtype) for r in jax.tree.leaves(results))
    numbers = [None] * len(inputs) + fixed
    blank = Traced(numbers, program, shapes, jax.tree.structure(results), outputs)
    form = [_shape(leaf) if c else leaf for leaf, c in zip(leaves, is_input, strict=True)]
    record = _Record(name, blank, tree, tuple(form), _double())
    return Snapshot(jax.tree.unflatten(tree, leaves), tracers, record)


def _restore(name: str, function: Callable, shapes: Shapes, numbers: list) -> Snapshot:
    restored = snapshot(name, function, shapes)
    if not _same(trace(name, restored, shapes).numbers, numbers):
        raise ValueError(
            f"{name} reads a value that differs from the one in the pickled Problem. Pass such "
            "values through functools.partial or a module, or make the Problem anew."
        )
    return restored


def _double() -> bool:
    return jax.config.values["jax_enable_x64"]


def _shape(value: Any) -> jax.ShapeDtypeStruct:
    aval = jax.typeof(value)
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype)


def _fits(arg: Any, shape: jax.ShapeDtypeStruct) -> bool:
    if not eqx.is_array_like(arg) or jax.dtypes.issubdtype(
        jax.typeof(arg).dtype, jax.dtypes.prng_key
    ):
        return False
    aval = jax.typeof(arg)
    finer = aval.dtype.kind == "f" and aval.dtype.itemsize > shape.dtype.itemsize
    return aval.shape == shape.shape and aval.dtype.kind != "c" and (aval.weak_type or not finer)


def _same(first: Sequence[Any], second: Sequence[Any]) -> bool:
    def equal(a: Any, b: Any) -> bool:
        if a is b or isinstance(a, jax.core.Tracer) or isinstance(b, jax.core.Tracer):
            return a is b
        if eqx.is_array(a) and eqx.is_array(b):
            keys = jax.dtypes.issubdtype(a.dtype, jax.dtypes.prng_key)
            same_type = (a.shape, a.dtype) == (b.shape, b.dtype)
            return same_type and bool((a == b).all() if keys else np.array_equal(a, b, True))
        return type(a) is type(b) and (a == b) is True

    return len(first) == len(second) and all(map(equal, first, second))
