"""What `solve` returns."""

import dataclasses
import html
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Scalar, UInt32

from ..equation.problem import Problem
from ..inputs import count, known, random_key, real_array, require
from ..memory import check_paths
from ..runtime.execution import numerics
from ..runtime.refusal import without_derivatives
from ..runtime.sharding import unsharded
from ..status import Status, first_failure, unless
from . import advice
from .field import Field, SampledPaths, Stored

ONLY_Y0 = (
    "Of a solution, only y0 has derivatives in the problem's parameters. Differentiate y0, twice "
    "for the derivative of grad0, and return the other fields with has_aux=True."
)


class OutsideParticlesWarning(UserWarning):
    """u or ∇u was asked for far from the particles, where the model is a guess."""


class ErrorParts(NamedTuple):
    """The sources of `Solution.error`, each as a 95% half-width."""

    sampling: Scalar
    time: Scalar
    regression: Scalar

    def __str__(self) -> str:
        if known(self.sampling) is None or np.ndim(self.sampling):
            return repr(self)
        return ", ".join(f"{name} {float(part):.2g}" for name, part in self._asdict().items())

    def total(self) -> Scalar:
        """The two biases may add up; the sampling error is independent of them."""
        return jnp.hypot(self.sampling, self.time + self.regression)


@dataclasses.dataclass(frozen=True)
class Settings:
    """How a solution was computed: the scheme's name and options, M and N."""

    scheme: str
    options: tuple[tuple[str, Any], ...]
    M: int
    N: int


class Solution(eqx.Module):
    """The solution of a problem. It is a pytree; only `y0` carries derivatives.

    In a system, `y0`, its gradients and all its errors have a first axis of components.

    Attributes:
        y0, z0, grad0: u, σᵀ∇u and ∇u at (0, x0). They are NaN if the solve failed.
        stderr: the standard error of `y0`, from sampling alone.
        error: a 95% half-width for `y0`. `errors` holds its three parts.
        lower, upper: bounds on u(0, x0). With an obstacle they are those of the fitted stopping
            rule and the fitted martingale, widened by their own errors; else they are y0 ∓ error.
        ok, status: whether the solve succeeded, and if not, why.
        stats: arrays with one entry for each time step.
        settings, key_data, x0, T: what produced it.
    """

    y0: Scalar
    z0: Float[Array, " q"]
    grad0: Float[Array, " d"]
    stderr: Scalar
    error: Scalar
    errors: ErrorParts
    lower: Scalar
    upper: Scalar
    stats: dict[str, Array]
    x0: Float[Array, " d"]
    T: Scalar
    key_data: UInt32[Array, " words"]
    settings: Settings = eqx.field(static=True)
    _code: Int[Array, ""]
    _field: Field | Stored | None

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the solve succeeded. It says nothing of accuracy: `error` does."""
        return self._code == 0

    @property
    def status(self) -> Any:
        """A `Status`; under `jit` or `vmap`, an integer array that compares equal to one."""
        code = known(self._code)
        return Status(int(code)) if code is not None and code.ndim == 0 else self._code

    @property
    def advice(self) -> str:
        """In words, what to raise for a smaller error."""
        if not self.status.has_answer:
            return advice.of_failure(self)
        may_stop = self._field is not None and bool(np.any(self._field.exercise))
        return advice.of_bar(self, self._parts(self._worst()), may_stop)

    def u(self, t: Any, x: Any, *, warn: bool = True) -> Array:
        """u(t, x), for x of shape `(..., d)`. Warns far from the particles; see `covers`."""
        return self._ask(_value, t, x, warn)

    def grad(self, t: Any, x: Any, *, warn: bool = True) -> Array:
        """∇u(t, x), for x of shape `(..., d)`. Warns far from the particles; see `covers`."""
        return self._ask(_gradient, t, x, warn)

    def covers(self, t: Any, x: Any) -> Array:
        """Whether (t, x) is among the particles. Under `jit` nothing warns, so ask this."""
        return self._ask(_covers, t, x)

    def should_stop(self, t: Any, x: Any, *, warn: bool = True) -> Array:
        """The fitted stopping rule: whether to exercise at (t, x)."""
        if self._usable_field().problem.obstacle is None:
            raise ValueError("There is no stopping rule, since the problem has no obstacle.")
        return self._ask(_stops, t, x, warn)

    def control(self, t: Any, x: Any, *, warn: bool = True) -> Array:
        """The policy of a `ControlProblem`: `(..., controls)`, for x of shape `(..., d)`."""
        return self._ask(_control, t, x, warn)

    def paths(self, key: Array, M: int) -> SampledPaths:
        """M new paths of (X, Y, Z) from x0, on the solution's time grid, and under its policy."""
        field, M = self._usable_field(), count("M", M, 1)
        numbers = self.x0.size + self.y0.size + self.z0.size
        check_paths(M, len(field.times) - 1, numbers, self.x0.dtype)
        sampled = _sample(field, random_key(key), M)
        return without_derivatives(sampled, self.y0, ONLY_Y0)

    def replace(self, **changes: Any) -> "Solution":
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)

    def answers(self) -> list[tuple[str, str]]:
        """u(0, x0) and the parts of its error, or those of each component, as labelled text."""
        rows = []
        for at in np.ndindex(self.y0.shape):
            value, parts = with_error(float(self.y0[at]), float(self.error[at])), self._parts(at)
            rows += [(f"u{list(at) or ''}(0, x0)", f"{value} (95%)"), ("error", str(parts))]
        return rows

    def _parts(self, at: tuple[int, ...]) -> ErrorParts:
        return ErrorParts(*(np.asarray(part)[at] for part in self.errors))

    def _worst(self) -> tuple[int, ...]:
        """The component with the largest relative error."""
        shares = np.asarray(self.error, float) / (np.abs(self.y0) + 1e-30)
        return tuple(map(int, np.unravel_index(np.argmax(shares), shares.shape)))

    def _usable_field(self) -> Field:
        if self._field is None:
            raise ValueError("EnsembleMean fits no function of x. Solve with the default scheme.")
        if isinstance(self._field, Stored):
            raise ValueError("The model is built on f and g: pass them, with load(path, problem).")
        if self._code.ndim:
            raise ValueError("This is a batch of solutions. Ask each of them, with jax.vmap.")
        return self._field

    def _ask(self, question: Callable, t: Any, x: Any, warn: bool = False) -> Array:
        field, d = self._usable_field(), self.x0.shape[-1]
        t, x = real_array("t", t, self.x0.dtype), real_array("x", x, self.x0.dtype)
        if d == 1 and x.shape[-1:] != (1,):
            x = x[..., None]
        if x.shape[-1:] != (d,):
            raise ValueError(f"x must have shape (..., {d}); got {x.shape}.")
        if (T := known(self.T)) is not None:
            require(t, lambda t: (t >= 0) & (t <= T * (1 + 1e-6)), f"t must lie in [0, {T:g}]")
        covered = known(_over_points(_covers, field, t, x)) if warn else None
        if covered is not None and not covered.all():
            warnings.warn(
                f"{np.sum(~covered)} of {covered.size} points lie far outside the particles, where "
                "the answer is an extrapolation. Solve with spread=, or from another x0.",
                OutsideParticlesWarning,
                stacklevel=3,
            )
        answers = _over_points(question, field, t, x, jnp.isnan(self.y0).any())
        return without_derivatives(answers, self.y0, ONLY_Y0)

    def _rows(self) -> list[tuple[str, str]]:
        settings = self.settings
        run = f"{settings.scheme}, d = {self.x0.shape[-1]}, M = {settings.M}, N = {settings.N}"
        leaves = [self.y0, self.error, self._code]
        if not all(isinstance(a, jax.Array | np.ndarray) and known(a) is not None for a in leaves):
            return [("u(0, x0)", str(self.y0)), ("run", run)]
        if self._code.ndim:
            shown = {"u(0, x0)": self.y0, "error": self.error, "ok": self.ok}
            rows = [(k, np.array2string(np.asarray(v), threshold=8)) for k, v in shown.items()]
            return [*rows, ("run", run)]
        rows = [*self.answers(), ("run", run), ("status", str(self.status))]
        return [*rows, ("advice", self.advice)]

    def __repr__(self) -> str:
        rows = self._rows()
        width = max(len(name) + 1 for name, _ in rows)
        return "\n".join(["Solution", *(f"  {name:{width}} {text}" for name, text in rows)])

    def _repr_html_(self) -> str:
        cell = "<{0} style='text-align:left'>{1}</{0}>".format
        rows = (cell("th", html.escape(k)) + cell("td", html.escape(v)) for k, v in self._rows())
        return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def with_error(value: float, error: float) -> str:
    """value ± error, to the digits that the error leaves meaningful."""
    digits = 6
    if 0 < error < abs(value) < np.inf:
        digits = int(np.clip(np.floor(np.log10(abs(value))) - np.floor(np.log10(error)) + 2, 3, 15))
    return f"{value:#.{digits}g} ± {error:.2g}"


def solution_of(
    problem: Problem,
    key: Array,
    settings: Any,
    *,
    code: Array,
    y0: Scalar,
    z0: Array,
    grad0: Array,
    stderr: Scalar,
    errors: ErrorParts,
    stats: dict[str, Array],
    bounds: tuple[Scalar, Scalar] | None = None,
    field: Field | None = None,
) -> Solution:
    """Assemble a result. If the run failed, no number in it looks like an answer."""
    valid = (problem.T > 0) & jnp.isfinite(problem.T) & jnp.all(jnp.isfinite(problem.x0))
    code = first_failure(
        unless(valid, Status.INVALID_INPUT), code, unless(jnp.isfinite(y0), Status.BLOW_UP)
    )
    # A product, since a selection would leave a failure the derivative zero.
    y0, z0, grad0, stderr = (
        a * jnp.where(code == 0, 1.0, jnp.nan) for a in (y0, z0, grad0, stderr)
    )
    errors = ErrorParts(*(jnp.where((code == 0) & ~jnp.isnan(e), e, jnp.inf) for e in errors))
    error = errors.total()
    if bounds is None or problem.obstacle is None:
        bounds = y0 - error, y0 + error
    lower, upper = (jnp.where(code == 0, bound, jnp.nan) for bound in bounds)
    return Solution(
        y0=y0,
        z0=z0,
        grad0=grad0,
        stderr=stderr,
        error=error,
        errors=errors,
        lower=lower,
        upper=upper,
        stats=stats,
        x0=problem.x0,
        T=problem.T,
        key_data=key,
        settings=settings,
        _code=code,
        _field=field,
    )


def _value(field: Field, t: Scalar, x: Array) -> Scalar:
    return field.at(t, x)[0]


def _gradient(field: Field, t: Scalar, x: Array) -> Array:
    return field.at(t, x)[1]


def _covers(field: Field, t: Scalar, x: Array) -> Array:
    return field.covers(t, x)


def _control(field: Field, t: Scalar, x: Array) -> Array:
    return field.control(t, x)


def _stops(field: Field, t: Scalar, x: Array) -> Array:
    return field.stops(t, x)


_sample = unsharded(eqx.filter_jit(numerics()(lambda field, key, M: field.sample(key, M))))


@unsharded
@eqx.filter_jit
def _over_points(question: Callable, field: Field, t: Array, x: Array, failed: Any = None) -> Array:
    """Ask at every point. The model of a solve that `failed` answers NaN."""
    shape = jnp.broadcast_shapes(t.shape, x.shape[:-1])
    x = jnp.broadcast_to(x, (*shape, x.shape[-1])).reshape(-1, x.shape[-1])
    with numerics():
        if t.ndim == 0:
            answers = jax.vmap(lambda x: question(field, t, x))(x)
        else:
            points = jnp.broadcast_to(t, shape).ravel(), x
            answers = jax.lax.map(lambda point: question(field, *point), points)
    if failed is not None and answers.dtype != bool:
        answers = answers * jnp.where(failed, jnp.nan, 1.0)
    return answers.reshape(shape + answers.shape[1:])
