"""Six families of control problems in which u varies along many directions.

A seed draws the dimension, unless it is given, and the directions, the shapes and x0. Each entry
has its exact `solution`. With f = −|z|²/2 that comes from Cole–Hopf: exp(−u) solves a linear
equation.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jaxtyping import Array, Scalar

from ..equation.problem import Problem
from ..inputs import count
from .entry import Entry, Exact, Reference
from .reductions import Lines, chain_solution, riccati

_T = 1.0


def _quadratic_cost(t: Scalar, x: Array, y: Scalar, z: Array) -> Scalar:
    return -jnp.sum(z**2) / 2


def _start(seed: int, d: int | None, least: int, most: int) -> tuple[np.random.RandomState, int]:
    random = np.random.RandomState(count("seed", seed, 0))
    drawn = random.randint(least, most + 1)
    return random, drawn if d is None else count("d", d, 1)


def _axes(random: np.random.RandomState, d: int, terms: int) -> np.ndarray:
    return np.linalg.qr(random.standard_normal((d, terms)))[0]


def _entry(problem: Problem, x0: np.ndarray, solution: Exact, origin: str) -> Entry:
    def reference() -> Reference:
        value = float(solution(0.0, x0[None])[0][0])
        return Reference(value, 1e-5 * abs(value), origin)

    return Entry(problem, reference, solution)


def _shapes(random: np.random.RandomState, terms: int) -> Callable[..., Any]:
    """A wave or a double well for each entry of s."""
    is_wave, height = random.rand(terms) < 0.6, random.uniform(0.5, 1, terms)
    rate, phase = random.uniform(0.7, 2, terms), random.uniform(0, 2 * np.pi, terms)

    def shapes(s: Any, xp: Any) -> Any:
        wave, well = 1 - jnp.cos(s * rate + phase), (s**2 - 1) ** 2 / 4
        return jnp.where(is_wave, wave, well) * height

    return shapes


def _along(axes: np.ndarray, lines: Lines) -> Exact:
    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, slopes = lines(_T - t, x @ axes)
        return values.sum(axis=1), slopes @ axes.T

    return solution


def ridges(d: int | None = None, seed: int = 0) -> Entry:
    """Control with a cost that is a sum of waves and double wells along 5 to 30 rotated axes."""
    random, d = _start(seed, d, 10, 200)
    terms = min(random.randint(5, 31), d)
    axes, shapes = _axes(random, d, terms), _shapes(random, terms)
    x0 = random.normal(0, 0.5, d)
    problem = Problem(_quadratic_cost, lambda x: jnp.sum(shapes(x @ axes, jnp)), x0, _T)
    lines = Lines(functools.partial(shapes, xp=np), extent=8.0)
    return _entry(problem, x0, _along(axes, lines), "Cole–Hopf, with finite differences")


def bounded(d: int | None = None, seed: int = 0) -> Entry:
    """The costs of `ridges`, with a bound on the control along each axis."""
    random, d = _start(seed, d, 10, 200)
    terms = min(random.randint(5, 31), d)
    axes, shapes = _axes(random, d, terms), _shapes(random, terms)
    x0, bound = random.normal(0, 0.5, d), random.uniform(0.3, 1, terms)

    def hamiltonian(p: Any, xp: Any) -> Any:
        control = jnp.clip(p, -bound, bound)
        return control * (p - control / 2)

    problem = Problem(
        f=lambda t, x, y, z: -jnp.sum(hamiltonian(z @ axes, jnp)),
        g=lambda x: jnp.sum(shapes(x @ axes, jnp)),
        x0=x0,
        T=_T,
    )
    lines = Lines(
        functools.partial(shapes, xp=np), 9.0, hamiltonian=functools.partial(hamiltonian, xp=np)
    )
    return _entry(problem, x0, _along(axes, lines), "finite differences along each axis")


def wells(d: int | None = None, seed: int = 0) -> Entry:
    """A double-well drift along each of d rotated axes, and a cost that pulls to the far well."""
    random, d = _start(seed, d, 1, 20)
    axes, depth, pull = _axes(random, d, d), random.uniform(1, 4, d), random.uniform(0.5, 1.5, d)
    x0 = axes @ random.normal(-1, 0.2, d)

    def drift(s: Any) -> Any:
        return s * (1 - s**2) * depth

    def cost(s: Any) -> Any:
        return (s - 1) ** 2 * pull

    problem = Problem(
        _quadratic_cost,
        lambda x: jnp.sum(cost(x @ axes)),
        x0,
        _T,
        mu=lambda t, x: drift(x @ axes) @ axes.T,
    )
    lines = Lines(cost, extent=3.2, drift=drift)
    return _entry(problem, x0, _along(axes, lines), "Cole–Hopf, with finite differences")


def chains(d: int | None = None, seed: int = 0) -> Entry:
    """Control of a chain of rotors, each of which prefers some angle to its neighbour."""
    random, d = _start(seed, d, 10, 100)
    count("d", d, 2)
    coupling, angle = random.uniform(0.5, 1, d - 1), random.uniform(-1, 1, d - 1)
    x0 = random.normal(0, 0.7, d)

    def links(gaps: Any, xp: Any) -> Any:
        return (1 - jnp.cos(gaps - angle)) * coupling

    problem = Problem(_quadratic_cost, lambda x: jnp.sum(links(jnp.diff(x), jnp)), x0, _T)

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return chain_solution(functools.partial(links, xp=np), _T - t, x)

    return _entry(problem, x0, solution, "Cole–Hopf, with transfer matrices")


def regulators(d: int | None = None, seed: int = 0) -> Entry:
    """A linear-quadratic regulator with full matrices: μ = Ax, and the costs |Cx|² and |Gx|²."""
    random, d = _start(seed, d, 20, 200)
    A, C, G = random.standard_normal((3, d, d)) / d**0.5 * random.uniform(0.4, 1, (3, 1, 1))
    A -= random.uniform(0, 1) * np.eye(d)
    x0 = random.normal(0, 0.7, d)
    problem = Problem(
        f=lambda t, x, y, z: jnp.sum((x @ C.T) ** 2) + _quadratic_cost(t, x, y, z),
        g=lambda x: jnp.sum((x @ G.T) ** 2),
        x0=x0,
        T=_T,
        mu=lambda t, x: x @ A.T,
    )

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        P, level = riccati(A, C.T @ C, G.T @ G, _T - t)
        return np.sum(x @ P * x, axis=1) + level, 2 * x @ P

    return _entry(problem, x0, solution, "the matrix Riccati equation")


def mixtures(d: int | None = None, seed: int = 0) -> Entry:
    """Control toward any of 2 to 8 targets: exp(−g) is a sum of well-separated Gaussians."""
    random, d = _start(seed, d, 10, 100)
    modes = random.randint(2, 9)
    centres = random.standard_normal((modes, d))
    centres *= random.uniform(3.5, 4.5, (modes, 1)) / np.linalg.norm(centres, axis=1, keepdims=True)
    # Widths that differed by more than this would leave one mode with all the mass.
    variances = random.uniform(0.4, 1) * np.exp(random.uniform(-1, 1, modes) / d**0.5)
    heights = random.uniform(-0.5, 0.5, modes) - d / 2 * np.log(variances / variances.mean())
    x0 = random.normal(0, 0.2, d)

    def g(x: Array) -> Scalar:
        squares = jnp.sum(x**2) - 2 * x @ centres.T + np.sum(centres**2, axis=1)
        return -logsumexp(heights - squares / (2 * variances))

    def solution(t: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        wider, offsets = variances + _T - t, x[:, None] - centres
        logs = heights - d / 2 * np.log(wider / variances) - np.sum(offsets**2, 2) / (2 * wider)
        total = np.logaddexp.reduce(logs, axis=1)
        return -total, np.einsum("mk,mkd->md", np.exp(logs - total[:, None]) / wider, offsets)

    return _entry(Problem(_quadratic_cost, g, x0, _T), x0, solution, "closed form")


FAMILIES: dict[str, Callable[..., Entry]] = {
    build.__name__: build for build in (ridges, chains, regulators, mixtures, wells, bounded)
}
