"""The helpers for posing an equation, and the pricing drivers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import POINT, approx, black_scholes, control, control_value

import jaxfbsde as fb

X = jnp.array([1.0, 2.0])
MARKET = fb.GeometricBrownian(0.1, [0.2, 0.3], 0.5)


@pytest.mark.parametrize(
    "dynamics",
    [
        {"sigma": 2},
        {"sigma": [2, 3]},
        {"sigma": [[1, 2, 0], [0, 1, 3]]},
        {"sigma": lambda t, x: x + t},
        {"sigma": fb.LowRank([1, 2], [[1], [3]])},
        {"forward": MARKET},
    ],
)
def test_from_gradient_hands_f_the_gradient(dynamics):
    f = fb.from_gradient(lambda t, x, y, du: du @ jnp.array([1.0, 10.0]), *dynamics.values())
    problem = fb.Problem(f, jnp.sum, X, 1.0, **dynamics)
    assert f(0.5, X, 0.0, problem.z(0.5, X, jnp.array([3.0, -2.0]))) == approx(-17, rel=1e-5)


def test_an_initial_value_problem_runs_time_backward():
    # v = exp(t²)·sin(x + t) solves v_t = ½·2t·v_xx + v_x + 3t·v.
    problem = fb.initial_value_problem(
        lambda t, x, v, z: 3 * t * v,
        lambda x: jnp.sin(x[0]),
        x0=0.0,
        T=2.0,
        mu=1.0,
        sigma=lambda t, x: jnp.sqrt(2 * t),
    )

    def u(t, x):
        return jnp.exp((2 - t) ** 2) * jnp.sin(x[0] + 2 - t)

    assert abs(fb.residual(problem, u, 1.3, 0.4)) < 1e-5


def test_the_residual_catches_a_wrong_sign():
    def u(t, x):
        return control_value(x, 1 - t)

    z = jax.grad(u, 1)(0.3, POINT)
    assert abs(fb.residual(control(), u, 0.3, POINT)) < 1e-6
    assert fb.residual(control(lam=-1.0), u, 0.3, POINT) == approx(z @ z, rel=1e-5)


# A long call is hedged by borrowing and a short one by lending.
@pytest.mark.parametrize("sign, rate", [(1, 0.08), (-1, 0.02)])
def test_different_rates_price_a_call_at_one_rate(float64, sign, rate):
    market = fb.GeometricBrownian(0.15, 0.2)
    f = fb.drivers.different_rates(market, lend=0.02, borrow=0.08)
    problem = fb.Problem(f, jnp.sum, 100.0, 1.0, forward=market)
    left = fb.residual(problem, lambda t, x: sign * black_scholes(x[0], 1 - t, rate), 0.3, 105.0)
    assert abs(left) < 1e-10


@pytest.mark.parametrize("sign, loss", [(1, 0.06), (-1, 0.0)])
def test_counterparty_risk_discounts_only_what_we_are_owed(float64, sign, loss):
    def u(t, x):
        return sign * jnp.exp(-loss * (1 - t)) * black_scholes(x[0], 1 - t)

    f = fb.drivers.counterparty_risk(0.05, intensity=0.1, recovery=0.4)
    problem = fb.Problem(f, jnp.sum, 100.0, 1.0, forward=fb.GeometricBrownian(0.05, 0.2))
    assert abs(fb.residual(problem, u, 0.3, 105.0)) < 1e-10
    with pytest.raises(ValueError, match="recovery"):
        fb.drivers.counterparty_risk(0.05, intensity=0.1, recovery=np.float32(40))
