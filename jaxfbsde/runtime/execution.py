"""Where and in what portions the work is done. None of it changes a result beyond rounding."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from ..inputs import is_traced
from . import progress

# Paths up to this size are kept whole, because drawing them twice would cost more than it saves.
_STORED_BYTES = 2**27


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    """Accelerators multiply float32 matrices at a lower precision unless asked not to."""
    with jax.default_matmul_precision("highest"):
        yield


@contextlib.contextmanager
def numerics() -> Iterator[None]:
    """The JAX settings under which the solver is traced, whatever the caller's are."""
    with full_precision(), jax.numpy_rank_promotion("allow"):
        yield


def inherited_settings() -> Callable[[], contextlib.AbstractContextManager]:
    """A context that gives another thread the JAX settings of this one, which are thread-local."""
    wanted, mesh = dict(jax.config.values), jax.sharding.get_mesh()

    @contextlib.contextmanager
    def context() -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for name, value in jax.config.values.items():
                setting = getattr(jax, name.removeprefix("jax_"), None)
                if name in wanted and value != wanted[name] and callable(setting):
                    stack.enter_context(setting(wanted[name]))
            if not mesh.empty:
                stack.enter_context(jax.set_mesh(mesh))
            yield

    return context


@dataclasses.dataclass(frozen=True)
class Execution:
    """The settings of `solve` that concern the machine."""

    mesh: Mesh | None = None
    segment: int | None = None
    batch_size: int | None = None
    progress: bool = False

    @property
    def devices(self) -> int:
        """How many share the particles."""
        return 1 if self.mesh is None else self.mesh.size

    def shard(self, array: Array) -> Array:
        """Spread the leading, particle axis over every device of the mesh."""
        if self.mesh is None:
            return array
        # A program has one mesh. If the caller has set one, its axes are automatic by now.
        mesh: Any = jax.sharding.get_abstract_mesh()
        if mesh.empty:
            mesh = Mesh(self.mesh.devices, self.mesh.axis_names)
        sharding = NamedSharding(mesh, PartitionSpec(mesh.axis_names))
        return jax.lax.with_sharding_constraint(array, sharding)

    def particles(self, M: int) -> Int[Array, " M"]:
        """The particles' numbers. Whatever is computed from them inherits their sharding."""
        return self.shard(jnp.arange(M, dtype=np.int32))

    def segment_length(self, N: int, M: int, x0: Array) -> int:
        """Steps between checkpoints: all N if that is small, else the √N that needs least."""
        if self.segment is not None:
            return min(self.segment, N)
        return N if N * M * x0.size * x0.dtype.itemsize <= _STORED_BYTES else math.isqrt(N - 1) + 1

    def steps_held(self, N: int, M: int, x0: Array) -> int:
        """The steps of the paths that are in memory at once: checkpoints, and a segment twice."""
        length = self.segment_length(N, M, x0)
        return -(-N // length) + 2 * (length + 1)

    def report(self, label: str, done: Any, total: Any) -> None:
        """Feed the progress bar, if there is one."""
        if self.progress:
            (progress.report if is_traced(done) else progress.draw)(label, done, total)
