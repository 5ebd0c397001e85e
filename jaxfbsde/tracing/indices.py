"""Refusing a constant index that is out of range, for which JAX would take the nearest entry."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

# What JAX does to an index before it uses it.
_FOLDED: dict[str, Callable] = {
    "lt": np.less,
    "add": np.add,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": np.asarray,
}


def constant_integers(variables: Sequence, values: Sequence) -> dict[Any, np.ndarray]:
    """Those among a jaxpr's constants that could be indices."""
    return {
        variable: np.asarray(value)
        for variable, value in zip(variables, values, strict=False)
        if not isinstance(value, jax.core.Tracer) and _is_whole(variable)
    }


def check_indices(eqn: Any, known: dict[Any, np.ndarray]) -> None:
    """Raise if the equation takes such an index. Add any index that it computes to `known`."""
    kind = eqn.primitive.name
    values = [
        atom.val if isinstance(atom, core.Literal) else known.get(atom) for atom in eqn.invars
    ]
    is_known = all(value is not None for value in values) and all(map(_is_whole, eqn.outvars))
    if is_known and kind in _FOLDED:
        known[eqn.outvars[0]] = _FOLDED[kind](*map(np.asarray, values))
    elif is_known and kind == "broadcast_in_dim":
        shape, kept = eqn.params["shape"], eqn.params["broadcast_dimensions"]
        added = [axis for axis in range(len(shape)) if axis not in kept]
        known[eqn.outvars[0]] = np.broadcast_to(np.expand_dims(np.asarray(values[0]), added), shape)
    elif kind == "dynamic_slice":
        for index, size in zip(values[1:], eqn.invars[0].aval.shape, strict=False):
            _check(index, size)
    elif kind in ("gather", "scatter", "scatter-add"):
        numbers = eqn.params["dimension_numbers"]
        axes = numbers.start_index_map if kind == "gather" else numbers.scatter_dims_to_operand_dims
        # Another mode than the default says what is to happen out of range.
        default = "PROMISE_IN_BOUNDS" if kind == "gather" else "FILL_OR_DROP"
        if len(axes) == 1 and eqn.params["mode"].name == default:
            _check(values[1], eqn.invars[0].aval.shape[axes[0]])


def _check(indices: Any, size: int) -> None:
    flat = np.ravel(() if indices is None else indices)
    for index in flat[(flat < 0) | (flat >= size)]:
        typed = index - size if index < 0 else index  # JAX has added the size to a negative one
        raise IndexError(f"index {typed} is out of range for an axis of size {size}")


def _is_whole(variable: Any) -> bool:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "f") in "iub"
