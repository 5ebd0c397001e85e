"""Running code that knows nothing of devices under a caller's mesh.

Under explicit axes, and inside `shard_map`, JAX puts an array's layout into its type, and each loop
and product must then declare its own. The solver is spared that: its arguments lose those types on
the way in, and its results get them back on the way out.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import ManualAxisType
from jaxtyping import Array


def unsharded(fn: Callable) -> Callable:
    """The same function of pytrees, taking arguments of any layout. Its results are replicated."""

    def run(*args: Any) -> Any:
        arrays, rest = eqx.partition(args, eqx.is_array)
        types = [jax.typeof(array) for array in jax.tree.leaves(arrays)]
        meshes = [jax.sharding.get_abstract_mesh(), *(kind.sharding.mesh for kind in types)]
        mesh = next((mesh for mesh in meshes if not mesh.empty), meshes[0])
        varying = frozenset().union(*(kind.manual_axis_type.varying for kind in types))

        others: list[Any] = []  # the leaves of the result that are no arrays

        def plain(arrays: Any) -> Any:
            results, others[:] = eqx.partition([fn(*eqx.combine(arrays, rest))], eqx.is_array)
            return results

        if varying:
            return _on_each_device(unsharded(fn), args, varying)
        if not mesh.explicit_axes:
            return fn(*args)
        with jax.sharding.use_abstract_mesh(mesh):
            automatic = jax.sharding.auto_axes(plain, axes=mesh.explicit_axes, out_sharding=jax.P())
            return eqx.combine(automatic(arrays), others)[0]

    return run


def as_inside(shape: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    """The type at which to trace a user's function. In `shard_map`, each device has its own x."""
    mesh = jax.sharding.get_abstract_mesh()
    if not mesh.manual_axes:
        return shape
    return jax.ShapeDtypeStruct(
        shape.shape,
        shape.dtype,
        sharding=jax.NamedSharding(mesh, jax.P()),
        manual_axis_type=ManualAxisType(varying=frozenset(mesh.manual_axes)),
    )


def _on_each_device(fn: Callable, args: Sequence, axes: frozenset) -> Any:
    """Inside `shard_map`. One program holds all the values whose types are not the truth."""

    def hide(array: Array) -> Array:
        # The derivative in an argument that the devices share is a sum, which `pcast` sees to.
        shared = tuple(axes - jax.typeof(array).manual_axis_type.varying)
        return _retype.bind(jax.lax.pcast(array, shared, to="varying"), varying=frozenset())

    def each(change: Callable, tree: Any) -> Any:
        return jax.tree.map(lambda leaf: change(leaf) if eqx.is_array(leaf) else leaf, tree)

    @eqx.filter_jit
    def run(args: Sequence) -> Any:
        return each(lambda array: _retype.bind(array, varying=axes), fn(*each(hide, args)))

    return run(args)


def _retyped(kind: Any, varying: frozenset) -> Any:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=sharding, manual_axis_type=ManualAxisType(varying=varying))


def _transpose(cotangent: Any, operand: Any, varying: frozenset) -> list:
    before = operand.aval.manual_axis_type.varying
    return [_retype.bind(ad.instantiate_zeros(cotangent), varying=before)]


# The identity, which changes only the axes along which a value is said to vary.
_retype = Primitive("retype")
_retype.def_abstract_eval(_retyped)
batching.defvectorized(_retype)
ad.deflinear2(_retype, _transpose)
mlir.register_lowering(_retype, lambda context, value, varying: [value])
