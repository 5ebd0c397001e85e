"""More problems of the same kinds as the hard cases, each built to have an exact answer."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar
from scipy.integrate import solve_ivp

import jaxfbsde as fb
from jaxfbsde.problems.entry import Entry, exact
from jaxfbsde.problems.reductions import normal_cdf

from .hard import bond, no_driver


def modes(centres: np.ndarray, depths: list[float], lam: float = 1.0) -> Entry:
    """Control toward targets of unequal depth."""
    (_, d), logs = centres.shape, np.array(depths) - np.sum(centres**2, axis=1) / 3
    centres, bonuses = centres.astype(np.float32), np.array(depths, np.float32)
    problem = fb.Problem(
        lambda t, x, y, z: -lam / 2 * z @ z,
        lambda x: -jax.nn.logsumexp(bonuses - jnp.sum((x - centres) ** 2, axis=1)) / lam,
        np.zeros(d),
        1.0,
    )
    return Entry(problem, exact((d / 2 * math.log(3) - np.logaddexp.reduce(logs)) / lam))


def hidden_mode(d: int = 30, lead: float = 1.0) -> Entry:
    """x0 lies in one well. A better one, by `lead`, is ten deviations away."""
    direction = np.random.default_rng(1).normal(size=d)
    return modes(np.outer([0, 10], direction / np.linalg.norm(direction)), [0, 100 / 3 + lead])


def uneven_modes() -> Entry:
    """Three wells of like worth, of which only the nearest pulls at x0."""
    return modes(np.diag([4.0, -10.0, 7.0]) @ np.eye(3, 10), [0, 28.5, 10])


def moving_front(viscosity: float = 0.02, x0: float = 0.53) -> Entry:
    """A viscous shock of Burgers' equation, which arrives at x0 from far away."""
    sigma = math.sqrt(2 * viscosity)
    problem = fb.Problem(
        lambda t, x, y, z: -y * z[0] / sigma,
        lambda x: jax.nn.sigmoid(-x[0] / (2 * viscosity)),
        x0,
        1.0,
        sigma=sigma,
    )
    return Entry(problem, exact(1 / (1 + math.exp((x0 - 0.5) / (2 * viscosity)))))


def rooted_bond(root: Callable = jnp.sqrt) -> Entry:
    """`cir_bond`, written with `mu` and `sigma`."""
    return bond(mu=lambda t, x: 0.1 * (0.1 - x), sigma=lambda t, x: 0.5 * root(x))


def no_touch() -> Entry:
    """The chance that a Brownian motion stays under 0.8. `step` keeps its maximum."""

    def step(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
        return jnp.array([x[0] + dw[0], jnp.maximum(x[1], x[0] + dw[0])])

    problem = fb.Problem(
        no_driver, lambda x: jnp.where(x[1] < 0.8, 1.0, 0.0), [0, 0], 1, 0, [[1], [0]], step=step
    )
    return Entry(problem, exact(2 * normal_cdf(0.8) - 1))


def cart() -> Entry:
    """A regulator whose noise is in the position, and whose control is in the velocity."""
    sigma, moves = np.array([0.5, 0.0]), np.eye(2, k=1)
    f = fb.from_gradient(lambda t, x, y, grad: x[0] ** 2 - 2.5 * grad[1] ** 2, sigma)
    problem = fb.Problem(f, lambda x: x @ x, [2.0, 0.0], 2.0, lambda t, x: moves @ x, sigma)

    def riccati(t: float, state: np.ndarray) -> np.ndarray:
        form = state[:4].reshape(2, 2)
        change = moves.T @ form + form @ moves - 10 * np.outer(form[1], form[1]) + np.diag([1, 0])
        return np.append(change, sigma[0] ** 2 * form[0, 0])

    end = solve_ivp(riccati, (0, 2), [1, 0, 0, 1, 0], rtol=1e-9, atol=1e-12).y[:, -1]
    return Entry(problem, exact(4 * end[0] + end[4], "a Riccati equation"))


def far_digital(d: int = 10) -> Entry:
    """The chance of ending four deviations out along the diagonal."""
    problem = fb.Problem(
        no_driver, lambda x: jnp.where(jnp.sum(x) > 4 * d**0.5, 1.0, 0.0), np.zeros(d), 1.0
    )
    return Entry(problem, exact(normal_cdf(-4)))


def cubic_drift() -> Entry:
    """The mean square under dX = (X − X³) dt + dW, long after a start at 10."""
    problem = fb.Problem(no_driver, lambda x: x[0] ** 2, 10.0, 10.0, lambda t, x: x - x**3)
    s = np.linspace(-5, 5, 4001)
    value = np.average(s**2, weights=np.exp(s**2 - s**4 / 2))
    return Entry(problem, exact(value, "the Gibbs mean"))


KINDRED: dict[str, Callable[[], Entry]] = {
    build.__name__: build
    for build in (
        hidden_mode,
        uneven_modes,
        moving_front,
        rooted_bond,
        no_touch,
        cart,
        far_digital,
        cubic_drift,
    )
}
