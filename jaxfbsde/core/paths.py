"""Forward paths, and a backward fold over them that stores only about √N of their steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Scalar

from ..equation.problem import Problem, lowered
from ..equation.traits import incidents
from ..inputs import count
from ..memory import check_paths
from ..noise import Seed, Stream, noises, seed_of
from ..runtime.execution import Execution, numerics
from ..runtime.loops import blank, select, unfused
from ..runtime.sharding import unsharded

Guide = Callable[[Int[Array, ""], Float[Array, "M d"]], Float[Array, "M q"]]
Move = Callable[..., Float[Array, " d"]]  # (path, k, t, x, dt, dw[, control]) to the next state


class Paths(NamedTuple):
    """M paths over N steps. `theta` is the guide's added drift, and then any control."""

    t: Float[Array, " N+1"]
    x: Float[Array, "N+1 M d"]
    dw: Float[Array, "N M q"]
    theta: Float[Array, "N M q"] | None


class Step(NamedTuple):
    """The particles' move from t to t + dt, which is step number k."""

    k: Int[Array, ""]
    t: Scalar
    dt: Scalar
    x: Float[Array, "M d"]
    x_next: Float[Array, "M d"]
    theta: Float[Array, "M q"] | None = None


class Stretch(NamedTuple):
    """Part of a run's paths: the `particles`, at `x` at step `first` of the grid `times`."""

    seed: Seed
    stream: Stream
    times: Float[Array, " steps+1"]
    particles: Int[Array, " M"]
    x: Float[Array, "M d"]
    first: Int[Array, ""] | int = 0
    guide: Guide | None = None
    move: Move | None = None  # in place of the problem's own step
    steps: Int[Array, ""] | None = None  # if `times` has room for more than there are

    def total(self) -> Int[Array, ""] | int:
        """The steps of the grid."""
        return len(self.times) - 1 if self.steps is None else self.steps


def uniform_grid(T: Scalar, N: int) -> Float[Array, " N+1"]:
    """N equal steps from 0 to T."""
    return T * (jnp.arange(N + 1, dtype=T.dtype) / N)


def clipped(rows: Array, k: Any) -> Array:
    """rows[k], or the last row if k is past the end."""
    return rows[jnp.minimum(k, len(rows) - 1)]


def from_x0(
    problem: Problem,
    seed: Seed,
    stream: Stream,
    times: Array,
    particles: Array,
    move: Move | None = None,
) -> Stretch:
    """The particles at the start of their paths."""
    x = jnp.broadcast_to(problem.x0, (len(particles), problem.d))
    return Stretch(seed, stream, times, particles, x, move=move)


def forward_paths(problem: Problem, key: Array | Stretch, M: int, N: int) -> Paths:
    """M paths of dX = μ dt + σ dW from x0, over N equal steps.

    These are the paths that `solve` gives `EnsembleMean` for the same key. The solver passes a
    `Stretch` in place of the key, to get N steps from anywhere on its own grid.
    """
    M, N = count("M", M, 1), count("N", N, 1)

    @unsharded
    @numerics()
    def draw(problem: Problem, seed: Seed) -> Paths:
        times, particles = uniform_grid(problem.T, N), Execution().particles(M)
        return forward_paths(problem, from_x0(problem, seed, Stream.PATHS, times, particles), M, N)

    if not isinstance(key, Stretch):
        if not isinstance(problem, Problem):
            raise TypeError(
                f"forward_paths takes a Problem; got {type(problem).__name__}. The paths of a "
                "ControlProblem need a policy: solve it, and use sol.paths(key, M)."
            )
        if found := incidents(problem):
            raise ValueError(
                f"forward_paths draws a plain diffusion, and this problem has {' and '.join(found)}"
                ". Solve it, and use sol.paths(key, M)."
            )
        check_paths(M, N, problem.d + problem.q, problem.x0.dtype)
        return draw(lowered(problem), seed_of(key))
    _, (x, dw, theta) = _advance(problem, key, N, lambda *step: step)
    ks = jnp.minimum(key.first + jnp.arange(N + 1, dtype=jnp.int32), len(key.times) - 1)
    return Paths(key.times[ks], jnp.concatenate([key.x[None], x]), dw, theta)


def last_states(problem: Problem, start: Stretch, N: int) -> Float[Array, "M d"]:
    """The particles N steps later. This stores none of the steps in between."""
    return _advance(problem, start, N, lambda *step: None)[0]


def _advance(problem: Problem, start: Stretch, N: int, keep: Callable) -> tuple[Array, Any]:
    one = start.move or (lambda path, k, *step: problem.advance(*step))

    @jax.jit
    def move(x: Array, k: Array) -> tuple[Array, Any]:
        t, dt, q = start.times[k], start.times[k + 1] - start.times[k], problem.q
        xi = noises(start.seed, start.stream, start.particles, k, problem.driving, x.dtype)
        dw = jnp.sqrt(dt) * unfused(xi, k)  # or it is drawn in the kernel that overwrites x
        theta = None if start.guide is None else start.guide(k, x)
        rows = [dw if theta is None else dw + theta[:, :q] * dt]
        rows += [theta[:, q:]] if theta is not None and theta.shape[1] > q else []
        axes = 0, None, None, 0, None, *[0] * len(rows)
        x = jax.vmap(one, axes)(start.particles, k, t, x, dt, *rows)
        return x, keep(x, dw, theta)

    def wait(x: Array, k: Array) -> tuple[Array, Any]:
        return x, keep(x, *(blank(move, x, k)[1] or [None] * 3)[1:])

    def move_or_wait(x: Array, k: Array) -> tuple[Array, Any]:
        """The last segment of a fold may reach past the end of the grid."""
        return lax.cond(k < start.total(), move, wait, x, k)

    return lax.scan(move_or_wait, start.x, start.first + jnp.arange(N, dtype=jnp.int32))


def fold_backward(
    problem: Problem,
    start: Stretch,
    execution: Execution,
    begin: Callable[[Float[Array, "M d"]], Any],
    step: Callable[[Any, Step], tuple[Any, Any]],
) -> tuple[Any, Any]:
    """`lax.scan` of `step` from the last time step to the first, starting from `begin(X_N)`.

    Long paths are cut into segments. A first pass keeps each segment's start, and the fold draws
    the segment again from there. Reverse-mode derivatives use the same checkpoints.
    """
    N, M = len(start.times) - 1, len(start.particles)
    length = execution.segment_length(N, M, problem.x0)

    def draw(first: Array | int, x: Array) -> Paths:
        return forward_paths(problem, start._replace(x=x, first=first), M, length)

    def fold(state: Any, first: Array | int, paths: Paths) -> tuple[Any, Any]:
        # Read in these two parts, the paths are never joined: XLA drops that copy.
        x_first, later = paths.x[0], paths.x[1:]

        def one(state: Any, i: Array) -> tuple[Any, Any]:
            k = jnp.minimum(first + i, N - 1)
            theta = None if paths.theta is None else paths.theta[i]
            t, dt = start.times[k], start.times[k + 1] - start.times[k]
            x = select(i > 0, later[jnp.maximum(i - 1, 0)], x_first)
            new, output = step(state, Step(k, t, dt, x, later[i], theta))
            execution.report("backward sweep", jnp.maximum(start.total() - k, 0), start.total())
            if N % length:
                new = select(first + i < N, new, state)
            return new, output

        return lax.scan(
            jax.checkpoint(one), state, jnp.arange(length, dtype=jnp.int32), reverse=True
        )

    if length == N:
        paths = draw(0, start.x)
        return fold(begin(paths.x[-1]), 0, paths)

    firsts = jnp.arange(0, N, length, dtype=jnp.int32)
    skip = jax.checkpoint(
        lambda x, first: (last_states(problem, start._replace(x=x, first=first), length), x)
    )
    x_last, checkpoints = lax.scan(skip, start.x, firsts)
    redo = jax.checkpoint(lambda state, at: fold(state, at[0], draw(*at)))
    state, outputs = lax.scan(redo, begin(x_last), (firsts, checkpoints), reverse=True)
    return state, jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:N], outputs)
