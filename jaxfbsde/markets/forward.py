"""The forward diffusion: the shapes that σ may take, and models with exact transitions."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from ..inputs import known, real_array, require
from ..tracing.linalg import hang_free

_CORRELATION_SLACK = 1e-6  # rounding allowed in a matrix that was typed, or stored in float32
_FEW = 4  # columns, up to which a plain sum is far quicker than a batch of matrix products


class LowRank(eqx.Module):
    """σ = [diag(diagonal), factors], so that σσᵀ = diag(diagonal²) + factors·factorsᵀ.

    `diagonal` is a scalar or `(d,)`, and `factors` is `(d, r)`. There are d + r Brownian motions,
    and applying σ costs O(d·r).
    """

    diagonal: Float[Array, "*d"]
    factors: Float[Array, "d r"]

    def __init__(self, diagonal: Any, factors: Any) -> None:
        self.diagonal = real_array("diagonal", diagonal)
        self.factors = real_array("factors", factors)
        if self.factors.ndim != 2 or self.diagonal.shape not in ((), self.factors.shape[:1]):
            raise ValueError(
                "LowRank needs factors of shape (d, r), and a scalar or (d,) diagonal; got "
                f"{self.factors.shape} and {self.diagonal.shape}."
            )


class Equicorrelation(LowRank):
    """The root for one correlation ρ of unknown sign.

    A common factor serves for ρ > 0. Below that, each noise gives up this share of their mean.
    """

    share: Array

    def __init__(self, rho: Array, d: int) -> None:
        self.diagonal = jnp.sqrt(1 - rho)
        common = jnp.where(rho > 0, jnp.sqrt(jnp.where(rho > 0, rho, 1.0)), 0.0)
        self.factors, negative = jnp.full((d, 1), common), jnp.where(rho > 0, 0.0, rho)
        self.share = 1 - jnp.sqrt(1 + d * negative / (1 - negative))


Sigma = Array | LowRank


def noise_dimension(name: str, sigma: Any, d: int) -> int:
    """The number q of Brownian motions that a σ of this shape takes."""
    shape = sigma.factors.shape if isinstance(sigma, LowRank) else getattr(sigma, "shape", None)
    if shape in ((), (d,)):
        return d
    if shape is not None and len(shape) == 2 and shape[0] == d and shape[1] > 0:
        return shape[1] + (d if isinstance(sigma, LowRank) else 0)
    raise ValueError(
        f"{name} must be a scalar, a diagonal ({d},), a matrix ({d}, q) or a LowRank with {d} "
        f"rows, since x0 has {d} coordinates; got shape {shape}."
    )


def apply(sigma: Sigma, dw: Float[Array, " q"]) -> Float[Array, " d"]:
    """σ·dw."""
    if isinstance(sigma, LowRank):
        d = len(sigma.factors)
        own = dw[:d]
        if isinstance(sigma, Equicorrelation):
            own -= sigma.share * jnp.mean(own)
        return apply(sigma.diagonal, own) + apply(sigma.factors, dw[d:])
    sigma = sigma.astype(dw.dtype)
    if sigma.ndim < 2:
        return sigma * dw
    if sigma.shape[1] <= _FEW:
        return sum((sigma[:, j] * dw[j] for j in range(1, len(dw))), sigma[:, 0] * dw[0])
    return jnp.matmul(sigma, dw, precision="highest")


def row_squares(sigma: Sigma, x: Float[Array, " d"]) -> Float[Array, " d"]:
    """The diagonal of σσᵀ, in the shape and precision of x."""
    if isinstance(sigma, LowRank):
        return row_squares(sigma.diagonal, x) + row_squares(sigma.factors, x)
    squares = sigma.astype(x.dtype) ** 2
    return jnp.sum(squares, axis=1) if sigma.ndim == 2 else jnp.broadcast_to(squares, x.shape)


def gradient_from_z(sigma: Sigma) -> Callable[[Array], Array]:
    """The map from z = σᵀ∇u back to ∇u. Directions that σ does not reach come back as zero."""
    if isinstance(sigma, LowRank):
        d, reciprocal = len(sigma.factors), gradient_from_z(sigma.diagonal)
        if isinstance(sigma, Equicorrelation):
            gain = gradient_from_z(1 - sigma.share)(sigma.share)
            return lambda z: reciprocal(z[:d] + gain * jnp.mean(z[:d]))
        return lambda z: reciprocal(z[:d])
    if sigma.ndim == 2:
        inverse = hang_free(jnp.linalg.pinv)(sigma.T)
    else:
        inverse = jnp.where(sigma == 0, 0.0, 1 / jnp.where(sigma == 0, 1.0, sigma))
    return lambda z: apply(inverse, z)


def exprel(s: Array) -> Array:
    """(eˢ − 1)/s, with its limit at 0."""
    small = jnp.abs(s) < 1e-3
    safe = jnp.where(small, 1.0, s)
    return jnp.where(small, 1 + s / 2 + s * s / 6 + s**3 / 24, jnp.expm1(safe) / safe)


class ForwardModel(eqx.Module):
    """A diffusion with σ(x)·dw = scale(x)·correlated(dw), and a step of its own."""

    is_exact: ClassVar[bool] = True  # whether a step is a smooth function of normal noise, as X is
    if TYPE_CHECKING:
        root: Sigma  # of the correlation matrix, unless the methods that read it are overridden

    @abc.abstractmethod
    def mu(self, x: Array) -> Array:
        """The drift."""

    @abc.abstractmethod
    def scale(self, x: Array) -> Array:
        """The standard deviation of each coordinate's noise, per unit of √time."""

    @abc.abstractmethod
    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        """The state after a time dt, given the Brownian increment dw."""

    @property
    def may_leap(self) -> bool:
        """Whether a step of any length has the true law."""
        return self.is_exact

    def correlated(self, dw: Array) -> Array:
        """Brownian increments with the model's correlation."""
        return apply(self.root, dw)

    def decorrelated(self, z: Array) -> Array:
        """scale·∇u, from z."""
        return gradient_from_z(self.root)(z)

    def shock(self, x: Array, dt: Array, dw: Array) -> Array:
        """The leading part of a step's departure from its mean. Its own mean is exactly zero."""
        return self.scale(x) * self.correlated(dw)

    def noises(self, d: int) -> int:
        """The number q of Brownian motions."""
        return noise_dimension("correlation", self.root, d)

    def fitted_to(self, x0: Array) -> "ForwardModel":
        """The model in the precision of x0, if its constants suit that point."""
        return self._checked(len(x0), x0.dtype, "the shape of x0")

    def _checked(self, length: int, dtype: Any, meaning: str) -> "ForwardModel":
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if field.name not in ("root", "has_full_rank") and value.shape not in ((), (length,)):
                raise ValueError(
                    f"{field.name} must be a scalar or have {meaning}, ({length},); "
                    f"got shape {value.shape}."
                )
        with jax.ensure_compile_time_eval():
            return jax.tree.map(lambda leaf: leaf.astype(dtype), self)


class GeometricBrownian(ForwardModel):
    """dXᵢ = driftᵢ·Xᵢ dt + volatilityᵢ·Xᵢ dBᵢ, where the Bᵢ have the given correlation.

    `drift` and `volatility` are scalars or `(d,)`. `correlation` is None, a `(d, d)` matrix, a
    `LowRank` whose σσᵀ is the matrix, or one number for every pair, which needs `d`.
    """

    drift: Array
    volatility: Array
    root: Sigma

    def __init__(
        self, drift: Any, volatility: Any, correlation: Any = None, *, d: int | None = None
    ) -> None:
        self.drift = real_array("drift", drift)
        self.volatility = not_negative("volatility", volatility)
        self.root = correlation_root(correlation, d or length_of(self.drift, self.volatility))

    def mu(self, x: Array) -> Array:
        return self.drift * x

    def scale(self, x: Array) -> Array:
        return self.volatility * x

    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        return geometric_step(x, self.drift, self.volatility, dt, self.correlated(dw))


def geometric_step(x: Array, drift: Array, volatility: Array, dt: Array, db: Array) -> Array:
    """The exact transition of dX = drift·X dt + volatility·X dB."""
    return x * jnp.exp((drift - volatility**2 / 2) * dt + volatility * db)


class OrnsteinUhlenbeck(ForwardModel):
    """dXᵢ = rateᵢ·(meanᵢ − Xᵢ) dt + volatilityᵢ dBᵢ, with arguments as in `GeometricBrownian`.

    The transition is exact, with one exception. If the rates differ and the correlation is not a
    matrix of full rank, covariances have a relative error of (Δrate·Δt)²/24, which the time part
    of the error bar covers. That keeps the cost linear in d.
    """

    rate: Array
    mean: Array
    volatility: Array
    root: Sigma
    has_full_rank: bool = eqx.field(static=True)  # the correlation is known to be such a matrix

    def __init__(
        self,
        rate: Any,
        mean: Any,
        volatility: Any,
        correlation: Any = None,
        *,
        d: int | None = None,
    ) -> None:
        self.rate = real_array("rate", rate)
        self.mean = real_array("mean", mean)
        self.volatility = not_negative("volatility", volatility)
        d = d or length_of(self.rate, self.mean, self.volatility)
        self.root = correlation_root(correlation, d)
        root = None if isinstance(self.root, LowRank) else known(self.root)
        # Only a singular matrix has a root that is not its Cholesky factor.
        self.has_full_rank = root is not None and not (root.ndim and np.triu(root, 1).any())

    @property
    def may_leap(self) -> bool:
        return self.has_full_rank or not self.rate.ndim

    def mu(self, x: Array) -> Array:
        return self.rate * (self.mean - x)

    def scale(self, x: Array) -> Array:
        return jnp.broadcast_to(self.volatility, x.shape)

    def step(self, x: Array, dt: Array, dw: Array) -> Array:
        noise, variance = self.correlated(dw), exprel(-2 * self.rate * dt)
        if self.rate.ndim and not isinstance(self.root, LowRank) and self.root.ndim == 2:
            # Coordinates that forget at different rates are less correlated than their noises.
            before = self.root @ self.root.T
            before += 4 * len(x) * jnp.finfo(x.dtype).eps * jnp.eye(len(x), dtype=x.dtype)
            overlap = exprel(-(self.rate[:, None] + self.rate[None]) * dt)
            after = before * overlap / jnp.sqrt(jnp.outer(variance, variance))
            noise = _recorrelate(before, after, noise)
        pull = jnp.expm1(-self.rate * dt) * (x - self.mean)
        return x + pull + self.volatility * jnp.sqrt(variance) * noise


@hang_free
def _recorrelate(before: Array, after: Array, noise: Array) -> Array:
    white = solve_triangular(jnp.linalg.cholesky(before), noise, lower=True)
    return jnp.linalg.cholesky(after) @ white


def correlation_root(correlation: Any, d: int | None) -> Sigma:
    """A σ whose σσᵀ is the correlation matrix."""
    if correlation is None:
        return real_array("correlation", 1.0)
    if isinstance(correlation, LowRank):
        diagonal = correlation.diagonal**2 + jnp.sum(correlation.factors**2, axis=1)
        require(diagonal, _is_one, "correlation must have diagonal² + Σ factors² = 1 in each row")
        return correlation
    rho = real_array("correlation", correlation)
    if rho.ndim == 0:
        return _equicorrelation_root(rho, d)
    if rho.ndim != 2 or rho.shape[0] != rho.shape[1]:
        raise ValueError(f"correlation must be a number or a square matrix; got shape {rho.shape}.")
    matrix = known(rho)
    if matrix is None:
        return hang_free(jnp.linalg.cholesky)(rho)
    gap = np.abs(matrix - matrix.T)
    if gap.max() > _CORRELATION_SLACK:
        i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise ValueError(
            f"correlation is not symmetric: entry [{i}, {j}] is {matrix[i, j]:g}, "
            f"and entry [{j}, {i}] is {matrix[j, i]:g}."
        )
    require(np.diag(matrix), _is_one, "correlation must have ones on its diagonal")
    values, vectors = np.linalg.eigh(matrix.astype(np.float64))
    if values[0] < -_CORRELATION_SLACK * len(values):
        raise ValueError(
            f"correlation is not positive semidefinite: its smallest eigenvalue is {values[0]:.3g}."
            " Replace it by the nearest correlation matrix."
        )
    # The Cholesky factor is what a traced matrix gets; a singular matrix has none.
    if values[0] > _CORRELATION_SLACK * len(values):
        return real_array("correlation", np.linalg.cholesky(matrix), rho.dtype)
    return real_array("correlation", vectors * np.sqrt(np.maximum(values, 0)), rho.dtype)


def _equicorrelation_root(rho: Array, d: int | None) -> Sigma:
    if d is None:
        raise ValueError("One correlation for every pair needs the dimension: pass d=.")
    lowest = -1 / max(d - 1, 1)
    require(
        rho,
        lambda r: (lowest - _CORRELATION_SLACK <= r) & (r <= 1),
        f"correlation is not positive semidefinite unless it lies in [{lowest:.3g}, 1] at d = {d}",
    )
    if (value := known(rho)) is None:
        return Equicorrelation(rho, d)
    if value < 0:
        return correlation_root((1 - value) * np.eye(d, dtype=value.dtype) + value, d)
    return LowRank(jnp.sqrt(1 - rho), jnp.full((d, 1), jnp.sqrt(rho)))


def _is_one(values: np.ndarray) -> np.ndarray:
    return np.abs(values - 1) < 10 * _CORRELATION_SLACK


def not_negative(name: str, value: Any) -> Array:
    """A constant of a model."""
    array = real_array(name, value)
    require(array, lambda v: v >= 0, f"{name} must not be negative")
    return array


def length_of(*arrays: Array) -> int | None:
    """The dimension, if one of a model's constants shows it."""
    return next((len(array) for array in arrays if array.ndim == 1), None)
