"""The estimate behind `memory_limit`, beside XLA's own count. Nothing is run, only compiled."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxfbsde as fb
from jaxfbsde.equation.problem import lowered
from jaxfbsde.memory import compiled_bytes
from jaxfbsde.request import memory_needed, prepare
from jaxfbsde.runtime.execution import Execution

from .measure import header, matching, row
from .problems.coupled import ring


def _discounted(d: int, g: Callable = lambda x: x @ x, **more: object) -> fb.Problem:
    return fb.Problem(lambda t, x, y, z: -y, g, jnp.ones(d), 1.0, **more)


def _put(d: int) -> fb.Problem:
    def payoff(x: jax.Array) -> jax.Array:
        return jnp.maximum(1 - x.mean(), 0)

    market = fb.GeometricBrownian(0.05, 0.2, 0.3, d=d)
    return _discounted(d, payoff, forward=market, obstacle=lambda t, x: payoff(x))


def _network(d: int) -> fb.Problem:
    inner, outer = jnp.ones((20_000, d)), jnp.ones(20_000)
    return _discounted(d, lambda x: outer @ jnp.tanh(inner @ x))


PROBLEMS: dict[str, Callable[[int], fb.Problem]] = {
    "linear": _discounted,
    "reverting": lambda d: _discounted(d, mu=lambda t, x: -x),
    "hjb": lambda d: fb.problems.hjb(d=d).problem,
    "put": _put,
    "source": lambda d: _discounted(d, sigma=lambda t, x: 1 + jnp.cos(x) / 4).replace(
        f=lambda t, x, y, z: jnp.sin(x).sum() + y**2 - z @ z / 2
    ),
    "dense": lambda d: _discounted(d, sigma=lambda t, x: jnp.eye(d) + jnp.outer(x, x) / d),
    "network": _network,
    "system": lambda d: ring(20, d).problem,
}
# The scheme, the problem, d, M and N, and perhaps a derivative.
CASES = [
    "default reverting 10000 64 1000",
    "default reverting 10000 64 1000 grad",
    "default hjb 10000 64 1000",
    "default hjb 10000 1024 32",
    "default source 10000 256 32",
    "default source 10000 16 8",
    "default linear 10000 16 4",
    "default put 1000 256 1000",
    "default hjb 100 1024 1000",
    "default hjb 100 4096 32",
    "default linear 1 4096 1000",
    "default hjb 2 1000000 16",
    "default dense 200 1024 16",
    "default network 10 1024 16",
    "default system 10 2048 32",
    "paper hjb 10000 100 1000",
    "paper hjb 1000 100 1000 grad",
    "paper linear 10000 100 10",
    "paper linear 10000 100 1000",
    "paper reverting 100 100 1000",
    "paper source 1000 100 100",
    "paper hjb 10 4096 10",
    "paper dense 200 256 16",
]


def measure(case: str) -> tuple[int, int]:
    """The estimate and XLA's count, in bytes."""
    scheme_name, name, d, M, N, *derivative = case.split()
    scheme = fb.LocalRegression() if scheme_name == "default" else fb.EnsembleMean()
    problem, key = lowered(PROBLEMS[name](int(d))), jax.random.key(0)

    def value(x0: jax.Array, problem: fb.Problem, key: jax.Array) -> jax.Array:
        moved = eqx.tree_at(lambda problem: problem.x0, problem, x0)
        return fb.solve(moved, key, int(M), int(N), scheme=scheme, memory_limit=1e12).y0

    program = jax.jit(jax.grad(value) if derivative else value).lower(problem.x0, problem, key)
    request = prepare(problem, key, int(M), int(N), scheme, None, None, Execution(), 1e12)
    estimate = memory_needed(request, differentiated=bool(derivative))
    return estimate, compiled_bytes(program.compile())


def main(only: str) -> None:
    header("scheme, problem, d, M, N", "estimate, MB", "XLA, MB", "ratio")
    for case in matching(only, CASES):
        estimate, count = measure(case)
        row(case, estimate / 1e6, count / 1e6, estimate / count)
