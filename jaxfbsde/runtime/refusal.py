"""Ways to refuse a derivative, so that no zero ever stands in for one.

JAX differentiates everything that a function computes, and only later drops what is not wanted. So
a value that may be mere auxiliary output cannot raise at once. It gets a derivative that raises
when it is used: when reverse mode sends a cotangent to it, or when a compiled program keeps it.
Forward mode outside `jit` cannot know what is used, and gets NaN.
"""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval
from jaxtyping import Array

from ..inputs import is_traced

# What JAX raises when it cannot differentiate or batch a function.
UNTRANSFORMABLE = ValueError, TypeError, NotImplementedError


class NoDerivative(NotImplementedError):
    """A derivative was asked for that does not exist, or is not implemented."""


def refuse_derivatives(values: Any, error: Exception) -> Any:
    """The same arrays, which raise the error as soon as any of them is differentiated."""

    def refuse(primals: tuple, tangents: tuple) -> tuple:
        if any(map(moves, jax.tree.leaves(tangents))):
            raise error
        return same(*primals), tangents[0]

    same: Any = jax.custom_jvp(lambda values: values)
    same.defjvp(refuse, symbolic_zeros=True)
    return same(values)


def forward_only(value: Array, reason: str) -> Array:
    """The same array, which raises in reverse mode."""
    return _forward_only.bind(value, reason=reason) if eqx.is_inexact_array(value) else value


def without_derivatives(tree: Any, sources: Any, reason: str) -> Any:
    """The same pytree, whose derivative in whatever moves the `sources` raises when it is used."""
    if not is_traced(sources):
        return tree
    values, rest = eqx.partition(tree, eqx.is_inexact_array)
    # If the rule runs later than this call, a whole `jit` or loop is being differentiated. That
    # keeps the derivatives of all its outputs, wanted or not, so they must be NaN and not raise.
    strict = True

    def withhold(primals: tuple, tangents: tuple) -> tuple:
        causes = list(filter(moves, jax.tree.leaves(tangents[1])))
        if not causes:
            # The derivative in anything else stands, but it depends on the sources in its turn.
            ones = same(jax.tree.map(jnp.ones_like, primals[0]), primals[1])
            changes = jax.tree.map(lambda t, one: t * one if moves(t) else t, tangents[0], ones)
            return same(*primals), changes
        cause = sum(jnp.sum(tangent).astype(causes[0].dtype) for tangent in causes)
        missing = jax.tree.map(
            lambda value: _missing.bind(cause, value, reason=reason, strict=strict, kept=False),
            primals[0],
        )
        return same(*primals), missing

    same: Any = jax.custom_jvp(lambda values, sources: values)
    same.defjvp(withhold, symbolic_zeros=True)
    values = same(values, sources)
    strict = False
    return eqx.combine(values, rest)


def moves(tangent: Any) -> bool:
    """Whether a tangent may be other than zero."""
    return not isinstance(tangent, SymbolicZero) and jnp.issubdtype(tangent.dtype, jnp.inexact)


def _refuse_cotangent(cotangent: Any, *operands: Any, reason: str, **_: Any) -> list[None]:
    if not isinstance(cotangent, ad.Zero):
        raise NoDerivative(reason)
    return [None] * len(operands)


_forward_only = Primitive("forward_only")
_forward_only.def_impl(lambda value, reason: value)
_forward_only.def_abstract_eval(lambda value, reason: value)
batching.defvectorized(_forward_only)
ad.deflinear2(_forward_only, _refuse_cotangent)
mlir.register_lowering(_forward_only, lambda context, value, reason: [value])


def _compile(cause: Array, like: Array, reason: str, strict: bool, kept: bool) -> Array:
    if strict and kept:
        raise NoDerivative(reason)
    return jnp.full_like(like, jnp.nan)


def _prune(used: list[bool], *context: Any) -> tuple[list[bool], Any]:
    """Mark it as kept. Some versions of JAX never prune a loop's body, and there it may be dead."""
    eqn = context[-1]
    return 2 * used, eqn.replace(params=eqn.params | {"kept": True}) if any(used) else None


def _batch(operands: Sequence, axes: Sequence, **params: Any) -> tuple[Array, int]:
    cause, like = operands
    if axes[1] is None:
        like = jax.lax.broadcast(like, (cause.shape[axes[0]],))
    return _missing.bind(cause, like, **params), axes[1] or 0


def _jvp(operands: Sequence, tangents: Sequence, **params: Any) -> tuple[Array, Array]:
    change = next(tangent for tangent in tangents if not isinstance(tangent, ad.Zero))
    return _missing.bind(*operands, **params), _missing.bind(change, operands[1], **params)


# The derivative that is not there: shaped `like` its value, and linear in the tangent `cause`.
_missing = Primitive("missing_derivative")
_missing.def_impl(lambda cause, like, **_: jnp.full_like(like, jnp.nan))
_missing.def_abstract_eval(lambda cause, like, **_: like)
batching.primitive_batchers[_missing] = _batch
ad.primitive_jvps[_missing] = _jvp
ad.primitive_transposes[_missing] = _refuse_cotangent
partial_eval.dce_rules[_missing] = _prune
mlir.register_lowering(_missing, mlir.lower_fun(_compile, multiple_results=False))
