"""The shape of a function of a vector, which says how its minimum can be found."""

from collections.abc import Callable
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from .analysis import branches, live, reads

_NONE, _MANY = -1, -2  # the labels of an entry that rests on no coordinate, and on several
_REARRANGING = "broadcast_in_dim concatenate pad reshape rev slice split squeeze stack transpose"
_ENTRYWISE = """abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt clamp
    convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 ge gt integer_pow is_finite le
    log log1p logistic lt max min mul ne neg not or pow rsqrt select_n sign sin sinh sqrt square
    stop_gradient sub tan tanh"""


def is_quadratic(fn: Callable, a: Any, *rest: Any) -> bool:
    """Whether fn(a, *rest) is visibly a polynomial in a, of degree two at most."""

    def third(v: Any, w: Any, a: Any, *rest: Any) -> Any:
        return jax.jvp(lambda a: _bend(fn, a, w, *rest), (a,), (v,))[1]

    return not reads(third, a, a, a, *rest)[0] and not branches(jax.grad(fn), a, *rest)


def curvature_reads(fn: Callable, a: Any, *rest: Any) -> list[bool]:
    """Whether the Hessian in a is computed from each of the other arguments."""
    return reads(lambda v, a, *rest: _bend(fn, a, v, *rest), a, a, *rest)[2:]


def is_separable(fn: Callable, a: Any, *rest: Any) -> bool:
    """Whether fn(a, *rest) is visibly a sum of functions of single coordinates of a."""
    own = np.arange(a.size, dtype=np.int32)
    jaxpr = live(jax.grad(fn), a, *rest)
    (found,) = _labels(jaxpr, [own] + [None] * (len(jaxpr.invars) - 1))
    return a.size == 1 or found is None or bool(np.all((found == own) | (found == _NONE)))


def _bend(fn: Callable, a: Any, v: Any, *rest: Any) -> Any:
    return jax.jvp(lambda a: jax.grad(fn)(a, *rest), (a,), (v,))[1]


def _labels(jaxpr: Any, given: list[np.ndarray | None]) -> list[np.ndarray | None]:
    """For each entry of each result, the one coordinate on which it rests. None is all `_NONE`."""
    known = dict(zip(jaxpr.invars, given, strict=True))

    def read(atom: Any) -> np.ndarray | None:
        return None if isinstance(atom, core.Literal) else known.get(atom)

    for eqn in jaxpr.eqns:
        if any(labels is not None for labels in map(read, eqn.invars)):
            known |= zip(eqn.outvars, _passed(eqn, list(map(read, eqn.invars))), strict=True)
    return list(map(read, jaxpr.outvars))


def _passed(eqn: Any, given: list[np.ndarray | None]) -> list:
    kind, params = eqn.primitive.name, eqn.params
    if kind in ("jit", "custom_jvp_call"):
        inner = params.get("jaxpr") or params["call_jaxpr"]
        return _labels(getattr(inner, "jaxpr", inner), given)
    labels = [
        np.full(atom.aval.shape, _NONE, np.int32) if found is None else found
        for atom, found in zip(eqn.invars, given, strict=True)
    ]
    if kind in _REARRANGING.split():
        with jax.ensure_compile_time_eval():
            moved = eqn.primitive.bind(*labels, **eqn.primitive.get_bind_params(params))
        return list(map(np.asarray, jax.tree.leaves(moved)))
    scales = kind == "dot_general" and any(part.ndim == 0 for part in labels)
    if kind not in _ENTRYWISE.split() and not scales:
        return [np.full(result.aval.shape, _MANY, np.int32) for result in eqn.outvars]
    merged = labels[0]
    for more in labels[1:]:
        is_alike = (more == _NONE) | (more == merged)
        merged = np.where(merged == _NONE, more, np.where(is_alike, merged, _MANY))
    return [np.broadcast_to(merged, eqn.outvars[0].aval.shape)]
