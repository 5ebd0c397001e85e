"""Turning what a user typed into arrays, with errors that name the argument and the remedy."""

import difflib
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array


def is_traced(tree: Any) -> bool:
    """Whether a JAX transformation hides any leaf."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def known(value: Any) -> np.ndarray | None:
    """The value, or None while a JAX transformation hides it."""
    return None if is_traced(value) else np.asarray(value)


def require(value: Any, test: Callable[[np.ndarray], Any], message: str) -> None:
    """Raise if the value is known and fails the test anywhere."""
    concrete = known(value)
    if concrete is not None and not np.all(test(concrete)):
        shown = np.array2string(concrete, threshold=8, precision=6)
        raise ValueError(f"{message}; got {shown}.")


def real_array(
    name: str, value: Any, dtype: DTypeLike | None = None, may_be_infinite: bool = False
) -> Array:
    """A finite floating array from a number, a list or any array."""
    wrong = f"{name} must be a real number, or a list or array of them; got {value!r:.80}."
    try:
        concrete = known(value)
        array = jnp.asarray(value) if concrete is None else concrete
    except (TypeError, ValueError):
        raise TypeError(wrong) from None
    if array.dtype.kind not in "iuf":
        raise TypeError(wrong)
    if dtype is None:
        dtype = np.float32 if array.dtype == np.float32 else float
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if concrete is None:
        return jnp.asarray(array).astype(dtype)
    with np.errstate(over="ignore"):
        concrete = concrete.astype(dtype)
    if may_be_infinite:
        require(concrete, lambda a: ~np.isnan(a), f"{name} must not be NaN")
    else:
        require(concrete, np.isfinite, f"{name} must be finite in {dtype}")
    with jax.ensure_compile_time_eval():
        return jax.device_put(concrete)


def count(name: str, value: Any, least: int) -> int:
    """A whole number of at least `least`. A float such as 1e4 will do."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(f"{name} sets array shapes, so it cannot be traced: make it static.")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0:
        raise TypeError(f"{name} must be a whole number; got {value!r}.")
    whole = int(float(value))
    if whole < least:
        raise ValueError(f"{name} must be at least {least}; got {whole}. Raise {name}.")
    return whole


def positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    """A plain positive number."""
    if isinstance(value, np.ndarray | jax.Array) and known(value) is not None and value.shape == ():
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number; got {value!r}.")
    number = float(value)
    if not (number > 0 or (or_zero and number == 0)):
        raise ValueError(f"{name} must be positive{' or zero' if or_zero else ''}; got {value}.")
    return number


def random_key(key: Any) -> Array:
    """The words of one typed or legacy JAX key, of any implementation."""
    if isinstance(key, jax.Array | np.ndarray):
        typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
        if typed and key.shape == ():
            return jnp.ravel(jax.random.key_data(key))  # type: ignore[arg-type]
        if not typed and key.dtype == np.uint32 and key.shape in ((1,), (2,), (4,)):
            return jnp.asarray(key)
    raise TypeError(
        f"key must be a single JAX key, such as jax.random.key(0); got {key!r:.80}. "
        "For several keys, use jax.vmap."
    )


def unknown(kind: str, word: str, choices: Iterable[str]) -> str:
    """The message for a word that is not among the choices, with the nearest one."""
    choices = list(choices)
    by_case = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(word.lower(), by_case, n=1)
    hint = f" Did you mean {by_case[near[0]]!r}?" if near else ""
    return f"Unknown {kind} {word!r}.{hint} The choices are: {', '.join(choices) or 'none'}."
