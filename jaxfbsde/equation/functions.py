"""The user's functions: their arguments, and errors that say which one failed and what to do."""

import contextlib
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..runtime.refusal import UNTRANSFORMABLE, NoDerivative
from .keys import WORDS, Keyed
from .tracing.program import floats
from .tracing.snapshot import Shapes, Snapshot, Traced, snapshot, trace

ARGUMENTS = {
    "f": ("t", "x", "y", "z"),
    "g": ("x",),
    "mu": ("t", "x"),
    "sigma": ("t", "x"),
    "step": ("t", "x", "dt", "dw"),
    "obstacle": ("t", "x"),
    "features": ("t", "x"),
    "inside": ("x",),
    **dict.fromkeys(("value", "flux", "pay", "ends", "move", "rate"), ("t", "x")),
    "land": ("key", "t", "x"),
    "term": ("t", "x", "U"),
}


def specimens(x0: Array, q: int, *names: str) -> Shapes:
    """The shapes of the named arguments of a user's function."""
    shapes = {"x": x0.shape[-1:], "z": (q,), "dw": (q,), "key": (WORDS,)}
    return tuple(
        jax.ShapeDtypeStruct(shapes.get(name, ()), jnp.uint32 if name == "key" else x0.dtype)
        for name in names
    )


def held(name: str, fn: Any, x0: Array, q: int) -> Snapshot:
    """One of the user's functions, as it is now."""
    shapes = specimens(x0, q, *ARGUMENTS[name])
    with _explained(name, fn, shapes):
        return snapshot(name, fn, shapes)


def traced(name: str, fn: Any, x0: Array, q: int) -> Traced:
    """One of the user's functions, as the solver takes it."""
    shapes = specimens(x0, q, *ARGUMENTS[name])
    with _explained(name, fn, shapes):
        return trace(name, fn, shapes)


def check_transformable(name: str, fn: Traced, slopes: tuple[str, ...] = ()) -> None:
    """Raise unless JAX can map `fn` over particles, and differentiate it in the named arguments."""
    chosen = tuple(ARGUMENTS[name].index(argument) for argument in slopes)

    def total(*args: Array) -> Array:
        results = floats(jax.tree.leaves(fn(*args)))
        return sum((jnp.sum(r).astype(args[-1].dtype) for r in results), 0 * jnp.sum(args[-1]))

    points = [jax.ShapeDtypeStruct((2, *shape.shape), shape.dtype) for shape in fn.shapes]
    try:
        jax.eval_shape(jax.vmap(jax.grad(total, chosen) if chosen else total), *points)
    except UNTRANSFORMABLE as error:
        need = f"be differentiable in {' and '.join(slopes)} by jax.grad, and " * bool(slopes)
        remedy = "" if isinstance(error, NoDerivative) else " Write that part with jax.numpy."
        raise TypeError(f"{name} must {need}work under jax.vmap. {error}{remedy}") from error


@contextlib.contextmanager
def _explained(name: str, fn: Any, shapes: Shapes) -> Iterator[None]:
    call = f"{name}({', '.join(ARGUMENTS[name])})"
    fn = fn.fn if isinstance(fn, Keyed) else fn
    if not callable(fn):
        raise TypeError(f"{name} must be a function {call}; got {fn!r:.80}.")
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise TypeError(
            f"{name} branches on a value with a Python `if`, `and`, `max` or `min`, which JAX "
            "cannot trace. Use jnp.where, jnp.maximum or jnp.minimum."
        ) from error
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            f"{name} passes its arguments, or a traced parameter, to NumPy, `math` or `float`, "
            "which JAX cannot trace. Write it with jax.numpy."
        ) from error
    except (TypeError, ValueError, IndexError) as error:
        if not _accepts(fn, len(shapes)):
            raise TypeError(
                f"{name} must take {len(shapes)} argument(s), as in {call}; "
                f"it takes {inspect.signature(fn)}."
            ) from None
        given = ", ".join(f"{n} {s.shape}" for n, s in zip(ARGUMENTS[name], shapes, strict=True))
        kind = TypeError if isinstance(error, TypeError) else ValueError
        raise kind(f"{call} failed on one point, with the shapes {given}: {error}") from error


def _accepts(fn: Callable, arguments: int) -> bool:
    try:
        inspect.signature(fn).bind(*range(arguments))
    except TypeError:
        return False
    except ValueError:  # a builtin without a signature
        pass
    return True
