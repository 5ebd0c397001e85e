"""Problems from other projects' tests and from papers, each stated as a new user would state it.

They were chosen before any was solved. Every reference is independent of the solver.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Scalar

import jaxfbsde as fb
from jaxfbsde.problems.entry import Entry, Reference, exact
from jaxfbsde.problems.reductions import normal_cdf

from .hard import no_driver


def _refined(value: Callable[[int], float], n: int, origin: str) -> Callable[[], Reference]:
    """The value at the resolution 2n, which is trusted to its distance from that at n."""

    def reference() -> Reference:
        rough, fine = float(value(n)), float(value(2 * n))
        return Reference(fine, abs(fine - rough), origin)

    return reference


def _normal_mean(h: Callable, n: int) -> float:
    """E h(ξ) for a standard normal ξ, on n even nodes."""
    nodes = np.linspace(-10, 10, n)
    return float(np.average(h(nodes), weights=np.exp(-(nodes**2) / 2)))


def _react_and_diffuse(u: np.ndarray, flow: Callable, rate: float, T: float) -> np.ndarray:
    """Advance u_t = rate·(second difference of u) + a reaction, whose flow(u, dt) is exact."""
    steps = math.ceil(6 * rate * T)
    dt = T / steps
    for _ in range(steps):
        u = flow(u, dt / 2)
        u = flow(u + rate * dt * np.pad(np.diff(u, 2), 1), dt / 2)
    return u


def _log_gamma(s: np.ndarray) -> np.ndarray:
    """ln Γ(s) for complex s on the right half-plane, by Stirling's series at s + 16."""
    far = s + 16
    series = 1 / (12 * far) - 1 / (360 * far**3) + 1 / (1260 * far**5)
    stirling = (far - 0.5) * np.log(far) - far + math.log(2 * math.pi) / 2 + series
    return stirling - sum(np.log(s + k) for k in range(16))


def _sampler(log_density: Callable, d: int) -> fb.Problem:
    """Steer a Brownian motion that would end as N(0, I) to a density: u(0, 0) = −ln(its mass)."""
    return fb.Problem(
        f=lambda t, x, y, z: -z @ z / 2,
        g=lambda x: -(x @ x + d * math.log(2 * math.pi)) / 2 - log_density(x),
        x0=np.zeros(d),
        T=5.0,
        sigma=math.sqrt(0.2),
    )


def sabr_call() -> Entry:
    """A ten-year call at the money under SABR with β = ½. Most forwards are absorbed at zero.

    The second BENCHOP case in QuantLib's test-suite/fdsabr.cpp, with that test's tolerance.
    """

    def sigma(t: Scalar, x: Array) -> Array:
        forward = x[1] * jnp.sqrt(jnp.maximum(x[0], 0))
        return jnp.array([[forward, 0], [-0.6 * 0.8 * x[1], 0.8 * 0.8 * x[1]]])

    problem = fb.Problem(
        no_driver, lambda x: jnp.maximum(x[0] - 0.07, 0), [0.07, 0.4], 10.0, sigma=sigma
    )
    return Entry(problem, lambda: Reference(0.0465858, 2e-4, "published"))


def cev_put() -> Entry:
    """A put at the money on dX = 1.75·X^1.5 dW, a strict local martingale with a heavy tail.

    The process is from QuantLib's test-suite/fdcev.cpp. That test takes its mean, for which the
    equation has several solutions; with a put it has one that is bounded.
    """
    problem = fb.Problem(
        f=no_driver,
        g=lambda x: jnp.maximum(2.1 - x[0], 0),
        x0=2.1,
        T=1.0,
        sigma=lambda t, x: 1.75 * jnp.maximum(x, 0) ** 1.5,
    )

    def value(n: int) -> float:
        # 4/(1.75²·X) ends as a noncentral χ² with four degrees, a Poisson mixture of central ones.
        start = 4 / (1.75**2 * 2.1)
        s = np.linspace(start, 80, n)
        density = sum(
            (start * s / 4) ** k / (math.factorial(k) * math.gamma(k + 2)) for k in range(40)
        ) * (s / 4 * np.exp(-(s + start) / 2))
        return np.trapezoid(2.1 * (1 - start / s) * density, s)

    return Entry(problem, _refined(value, 50_000, "quadrature of the transition density"))


def three_halves_call() -> Entry:
    """A call at the money when the variance has dV = 22.84·V(0.218 − V) dt + 8.56·V^1.5 dB.

    The model and its transform are as in PyFENG's pyfeng/sv32.py. The constants and the price 7.386
    are those of Kouarfate and others (2021), read in a script that tests that library.
    """
    pull, level, noise, rho, v0, T = 22.84, 0.218, 8.56, -0.99, 0.06, 0.5

    def sigma(t: Scalar, x: Array) -> Array:
        v = jnp.maximum(x[1], 0)
        row = noise * v**1.5 * jnp.array([rho, math.sqrt(1 - rho**2)])
        return jnp.stack([jnp.array([x[0] * jnp.sqrt(v), 0]), row])

    problem = fb.Problem(
        f=no_driver,
        g=lambda x: jnp.maximum(x[0] - 100, 0),
        x0=[100.0, v0],
        T=T,
        mu=lambda t, x: jnp.array([0, pull * jnp.maximum(x[1], 0) * (level - x[1])]),
        sigma=sigma,
    )

    def value(n: int) -> float:
        # Lewis's integral of E (S/S₀)^(½ + iw), which is a Poisson mean of ratios of Γ.
        w, k = np.linspace(0, 300, n), np.arange(40.0)[:, None]
        shift = 0.5 + (pull - (0.5 + 1j * w) * rho * noise) / noise**2
        root = np.sqrt(shift**2 + (w**2 + 0.25) / noise**2)
        count = 2 * pull * level / (noise**2 * v0 * math.expm1(pull * level * T))
        gammas = _log_gamma(1 + k + root + shift) - _log_gamma(1 + k + 2 * root) - _log_gamma(1 + k)
        moment = np.exp(gammas + (k + root - shift) * math.log(count) - count).sum(axis=0)
        return 100 * (1 - np.trapezoid(moment.real / (w**2 + 0.25), w) / math.pi)

    return Entry(problem, _refined(value, 3000, "Fourier inversion"))


def asian_call() -> Entry:
    """A call on a price's average over two years. The running integral is a state without noise.

    The last case of `testVecerEngine` in QuantLib's test-suite/asianoptions.cpp.
    """
    problem = fb.Problem(
        f=lambda t, x, y, z: -0.05 * y,
        g=lambda x: jnp.maximum(x[1] / 2 - 2, 0),
        x0=[2.0, 0.0],
        T=2.0,
        mu=lambda t, x: jnp.array([0.05 * x[0], x[0]]),
        sigma=lambda t, x: jnp.array([0.5 * x[0], 0]),
    )
    return Entry(problem, lambda: Reference(0.350095, 1e-6, "published"))


def lookback_put() -> Entry:
    """Pays the highest price less the last. `step` keeps the maximum, which it sees only at nodes.

    From QuantLib's test-suite/lookbackoptions.cpp, where the maximum is continuous: 15.3526.
    """
    rate, volatility, T = 0.1, 0.3, 0.5

    def step(t: Scalar, x: Array, dt: Scalar, dw: Array) -> Array:
        price = x[0] * jnp.exp((rate - volatility**2 / 2) * dt + volatility * dw[0])
        return jnp.array([price, jnp.maximum(x[1], price)])

    problem = fb.Problem(
        f=lambda t, x, y, z: -rate * y,
        g=lambda x: x[1] - x[0],
        x0=[100.0, 100.0],
        T=T,
        mu=lambda t, x: jnp.array([rate * x[0], 0]),
        sigma=lambda t, x: jnp.array([[volatility * x[0]], [0]]),
        step=step,
    )
    ratio, width = volatility**2 / (2 * rate), volatility * math.sqrt(T)
    high = rate * T / width + width / 2
    peak = (1 + ratio) * normal_cdf(high)
    peak += (1 - ratio) * math.exp(-rate * T) * normal_cdf(width - high)
    return Entry(problem, exact(100 * (peak - 1)))


def one_touch() -> Entry:
    """Pays 15 once the price falls from 105 to 100: an American claim whose obstacle jumps.

    The first cash-at-hit case in QuantLib's test-suite/digitaloption.cpp: 9.7264.
    """

    def payoff(x: Array) -> Scalar:
        return jnp.where(x[0] <= 100, 15.0, 0.0)

    problem = fb.Problem(
        f=lambda t, x, y, z: -0.1 * y,
        g=payoff,
        x0=105.0,
        T=0.5,
        mu=lambda t, x: 0.1 * x,
        sigma=lambda t, x: 0.2 * x,
        obstacle=lambda t, x: payoff(x),
    )
    # The discounted price is a martingale, and so is its power −2·rate/volatility² = −5.
    gap, width = math.log(100 / 105), 0.2 * math.sqrt(0.5)
    value = math.exp(5 * gap) * normal_cdf(gap / width + 3 * width)
    value += math.exp(-gap) * normal_cdf(gap / width - 3 * width)
    return Entry(problem, exact(15 * value))


def liquidation() -> Entry:
    """Sell one unit under linear impact. The states are the price's move and a noiseless inventory.

    The Almgren–Chriss equation and constants are from LiquidationPermanentPriceImpactForStudent.py
    in jaepil-choi/KAIST_MFE. Cash adds to the value and is left out. The value does not depend on
    the volatility, which the source leaves open.
    """
    temporary, permanent, running, final = 1e-3, 1e-3, 0.01, 0.01
    sigma = np.array([0.1, 0.0])

    def f(t: Scalar, x: Array, y: Scalar, grad: Array) -> Scalar:
        return (x[0] - permanent * grad[0] - grad[1]) ** 2 / (4 * temporary) - running * x[1] ** 2

    problem = fb.Problem(
        f=fb.from_gradient(f, sigma),
        g=lambda x: x[1] * (x[0] - final * x[1]),
        x0=[0.0, 1.0],
        T=1.0,
        sigma=sigma,
    )
    # u = price·inventory − (w + permanent/2)·inventory², and w solves a Riccati equation.
    steady, end = math.sqrt(temporary * running), final - permanent / 2
    settled = math.tanh(math.sqrt(running / temporary))
    w = steady * (end + steady * settled) / (steady + end * settled)
    return Entry(problem, exact(-w - permanent / 2))


def stiff_cubic() -> Entry:
    """The mean of dX = (1 − X²)(dW − (1 + X) dt), which explodes if a step leaves (−1, 1).

    The process is `prob_sde_stiffquadito` in SciML's SDEProblemLibrary.jl.
    """
    problem = fb.Problem(
        f=no_driver,
        g=lambda x: x[0],
        x0=0.5,
        T=3.0,
        mu=lambda t, x: -(1 + x) * (1 - x**2),
        sigma=lambda t, x: 1 - x**2,
    )

    def value(n: int) -> float:
        return _normal_mean(lambda s: np.tanh(math.atanh(0.5) - 3 + math.sqrt(3) * s), n)

    return Entry(problem, _refined(value, 200, "quadrature: artanh X is a Brownian motion"))


def stochastic_heat(d: int = 100, T: float = 0.1) -> Entry:
    """The mean square of a rod's temperature at d points, under one multiplicative noise.

    The fastest rate of decay is 4d². The process is `generate_stiff_stoch_heat` in SciML's
    SDEProblemLibrary.jl. Its horizon, 3, leaves nothing to measure, so this one is shorter.
    """
    laplacian = d**2 * (np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d))
    problem = fb.Problem(
        f=no_driver,
        g=lambda x: jnp.mean(x**2),
        x0=np.ones(d),
        T=T,
        mu=lambda t, x: d**2 * jnp.diff(jnp.pad(x, 1), 2),
        sigma=lambda t, x: x[:, None],
    )
    rates, modes = np.linalg.eigh(laplacian)
    return Entry(problem, exact(np.mean(np.exp((2 * rates + 1) * T) * modes.sum(axis=0) ** 2)))


def funnel() -> Entry:
    """Control toward a funnel in d = 10: x₁ has variance 9, and the others have variance exp(x₁).

    From juliusberner/sde_sampler: conf/target/funnel.yaml, with the noise of conf/sde/bm_pis.yaml.
    With any longer T the value would be −∞.
    """

    def log_density(x: Array) -> Scalar:
        squares = x[0] ** 2 / 9 + x[1:] @ x[1:] * jnp.exp(-x[0])
        return -(squares + 9 * x[0] + math.log(9) + 10 * math.log(2 * math.pi)) / 2

    return Entry(_sampler(log_density, 10), exact(0.0, "the density has mass 1"))


def many_wells() -> Entry:
    """Control toward 32 modes in d = 50: five double wells of depth 4, and 45 normal coordinates.

    From juliusberner/sde_sampler: conf/target/mw_50d.yaml, with the noise of conf/sde/bm_pis.yaml.
    """
    problem = _sampler(lambda x: -jnp.sum((x[:5] ** 2 - 2) ** 2) - x[5:] @ x[5:] / 2, 50)

    def value(n: int) -> float:
        s = np.linspace(-5, 5, n)
        well = np.trapezoid(np.exp(-((s**2 - 2) ** 2)), s)
        return -5 * math.log(well) - 45 * math.log(2 * math.pi) / 2

    return Entry(problem, _refined(value, 200, "quadrature"))


def senior_tranche() -> Entry:
    """What a pool of 100 names loses beyond 10% in five years, in percent: a rare event with jumps.

    The pool is the first of QuantLib's test-suite/cdo.cpp: a Gaussian copula with correlation 0.1,
    hazard 1% and recovery 40%. Here the loss is paid at the end, so a Brownian motion will do.
    """
    d, rho, T = 100, 0.1, 5.0
    level = NormalDist().inv_cdf(-math.expm1(-0.01 * T))
    problem = fb.Problem(
        f=lambda t, x, y, z: -0.05 * y,
        g=lambda x: jnp.maximum(0.6 * jnp.sum(x < level * math.sqrt(T)) - 10, 0),
        x0=np.zeros(d),
        T=T,
        sigma=np.linalg.cholesky(rho + (1 - rho) * np.eye(d)),
    )

    def loss(common: np.ndarray) -> np.ndarray:
        p = np.vectorize(normal_cdf)((level - math.sqrt(rho) * common) / math.sqrt(1 - rho))
        return math.exp(-0.05 * T) * sum(
            max(0.6 * k - 10, 0) * math.comb(d, k) * p**k * (1 - p) ** (d - k) for k in range(d + 1)
        )

    return Entry(problem, _refined(lambda n: _normal_mean(loss, n), 200, "quadrature"))


def basket_call() -> Entry:
    """A call at the money on the sum of 100 independent prices.

    From basketCall.py in AlessandroGnoatto/Deep-xVA-Solver, which takes 157.99 as exact.
    """
    problem = fb.Problem(
        f=lambda t, x, y, z: -0.01 * y,
        g=lambda x: jnp.maximum(jnp.sum(x) - 10_000, 0),
        x0=np.full(100, 100.0),
        T=1.0,
        mu=lambda t, x: 0.01 * x,
        sigma=lambda t, x: 0.25 * x,
    )

    def value(n: int) -> float:
        s = np.linspace(0, 20_000, n, endpoint=False)
        score = (np.log(s[1:] / 100) - 0.01) / 0.25 + 0.25 / 2
        one = np.r_[0, np.exp(-(score**2) / 2) / s[1:]]
        total = np.fft.irfft(np.fft.rfft(one / one.sum()) ** 100)
        return math.exp(-0.01) * total @ np.maximum(s - 10_000, 0)

    return Entry(problem, _refined(value, 100_000, "convolution of the densities"))


def thin_interface() -> Entry:
    """v_t = 0.001·v_xx + 5(v − v³) from x²·cos πx, inside the layer that forms at x = ½.

    From examples/pinn_forward/Allen_Cahn.py in lululxvi/deepxde. Its walls at ±1 are out of reach.
    """
    problem = fb.initial_value_problem(
        f=lambda t, x, v, z: 5 * (v - v**3),
        initial=lambda x: x[0] ** 2 * jnp.cos(jnp.pi * x[0]),
        x0=0.48,
        T=1.0,
        sigma=math.sqrt(0.002),
    )

    def flow(v: np.ndarray, dt: float) -> np.ndarray:
        return v / np.sqrt(v**2 + (1 - v**2) * math.exp(-10 * dt))

    def value(n: int) -> float:
        s = np.linspace(0, 0.96, 2 * n + 1)
        return _react_and_diffuse(s**2 * np.cos(np.pi * s), flow, 1e-3 * (n / 0.48) ** 2, 1)[n]

    return Entry(problem, _refined(value, 480, "finite differences"))


def cutoff_front(d: int = 50) -> Entry:
    """A Fisher front that starts as a step across the diagonal, with no growth below v = 0.1.

    So both f and g jump. The cut-off is Brunet and Derrida's, as the introduction of
    arXiv:2410.08763 states it. The dimension and the constants are not from there.
    """
    problem = fb.initial_value_problem(
        f=lambda t, x, v, z: jnp.where(v > 0.1, v * (1 - v), 0.0),
        initial=lambda x: jnp.where(jnp.sum(x) < 0, 1.0, 0.0),
        x0=np.full(d, 3 / math.sqrt(d)),
        T=4.0,
        sigma=math.sqrt(2),
    )

    def flow(v: np.ndarray, dt: float) -> np.ndarray:
        return np.where(v > 0.1, v / (v + (1 - v) * math.exp(-dt)), v)

    def value(n: int) -> float:
        # There are n nodes to a unit of length along the diagonal.
        step = np.heaviside(-np.arange(-12 * n, 18 * n + 1), 0.5)
        return _react_and_diffuse(step, flow, n**2, 4)[15 * n]

    return Entry(problem, _refined(value, 20, "finite differences along the diagonal"))


FIELD: dict[str, Callable[[], Entry]] = {
    "sabr_call": sabr_call,
    "cev_put": cev_put,
    "three_halves_call": three_halves_call,
    "asian_call": asian_call,
    "lookback_put": lookback_put,
    "one_touch": one_touch,
    "liquidation": liquidation,
    "stiff_cubic": stiff_cubic,
    "stochastic_heat": stochastic_heat,
    "funnel": funnel,
    "many_wells": many_wells,
    "senior_tranche": senior_tranche,
    "basket_call": basket_call,
    "thin_interface": thin_interface,
    "cutoff_front": cutoff_front,
}
