"""`xp`, the array functions of code that runs both under a trace and at once in NumPy.

An operation of XLA's takes as long to compile as NumPy takes to run it a thousand times. So outside
a transformation, all that does not call the user's functions runs in NumPy. Code that uses `xp`
must not change a shared array in place, as `a += b` does there, nor mix integers with floats.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import DTypeLike


class _Mode(threading.local):
    dtype: np.dtype | None = None  # the working precision, while NumPy is in use


_MODE = _Mode()


def is_numpy() -> bool:
    """Whether `xp` is NumPy in this thread."""
    return _MODE.dtype is not None


@contextlib.contextmanager
def using_numpy(dtype: DTypeLike | None) -> Iterator[None]:
    """Make `xp` NumPy, which then overflows as quietly as JAX does. None makes it JAX again."""
    before, _MODE.dtype = _MODE.dtype, None if dtype is None else np.dtype(dtype)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _MODE.dtype = before


class _Jax:
    """`jax.numpy`, and a few functions from elsewhere in JAX."""

    rsqrt, stop_gradient = staticmethod(lax.rsqrt), staticmethod(lax.stop_gradient)
    cummax = staticmethod(lax.cummax)

    @staticmethod
    def placed(array: Any, index: Any, values: Any) -> Any:
        """A copy with these values at the index."""
        return jnp.asarray(array).at[index].set(values)

    @staticmethod
    def sums_by(groups: Any, values: Any, count: int) -> Any:
        """The sum of the values in each of so many groups."""
        return jnp.zeros(count, values.dtype).at[groups].add(values)

    @staticmethod
    def columns(rows: Any) -> Any:
        """The transpose, laid out anew."""
        return rows.T

    @staticmethod
    def ndtr(x: Any) -> Any:
        return jax.scipy.special.ndtr(x)

    def __getattr__(self, name: str) -> Any:
        return getattr(jnp, name)


class _Numpy:
    """The same in NumPy, where that would differ from JAX in a type or in rounding."""

    @staticmethod
    def rsqrt(x: Any) -> Any:
        return 1 / np.sqrt(x)

    @staticmethod
    def stop_gradient(x: Any) -> Any:
        return x

    @staticmethod
    def cummax(array: Any, axis: int = 0) -> Any:
        return np.maximum.accumulate(array, axis)

    @staticmethod
    def placed(array: Any, index: Any, values: Any) -> Any:
        array = np.array(array)
        array[index] = values
        return array

    @staticmethod
    def sums_by(groups: Any, values: Any, count: int) -> Any:
        return np.bincount(groups.ravel(), values.ravel(), count).astype(values.dtype)

    @staticmethod
    def columns(rows: Any) -> Any:
        return np.ascontiguousarray(rows.T)

    @staticmethod
    def ndtr(x: Any) -> Any:
        from scipy.special import ndtr  # which few problems need, and is slow to import

        return ndtr(x)

    @staticmethod
    def where(condition: Any, a: Any, b: Any) -> Any:
        if type(a) in (int, float) and type(b) in (int, float):
            a = np.array(a, np.int32 if type(a) is type(b) is int else _MODE.dtype)
        return np.where(condition, a, b)

    @staticmethod
    def mean(array: Any, axis: Any = None, *, keepdims: bool = False, where: Any = None) -> Any:
        """Along a strided axis NumPy adds in turn, and a constant would not equal its own mean."""
        is_strided = isinstance(axis, int) and array.strides[axis] != array.itemsize
        kept = array if where is None else np.where(where, array, 0)
        total = kept.sum(axis, np.float64 if is_strided else None, keepdims=keepdims)  # type: ignore[call-overload]
        count: Any = array.size // max(total.size, 1)
        if where is not None:
            count = np.sum(np.broadcast_to(where, array.shape), axis, keepdims=keepdims)
        return (total / count).astype(array.dtype)

    @staticmethod
    def interp(x: Any, knots: Any, values: Any) -> Any:
        return np.interp(x, knots, values).astype(values.dtype)

    def __getattr__(self, name: str) -> Callable:
        setattr(self, name, found := getattr(np, name))
        return found


class _Either:
    def __init__(self) -> None:
        self._both = _Jax(), _Numpy()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._both[_MODE.dtype is not None], name)


xp: Any = _Either()
