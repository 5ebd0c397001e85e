"""u(t, x) of a control problem, with its policy."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Scalar

from ...core.noise import seed_of
from ...equation.control.hamiltonian import Hamiltonian
from ...equation.control.holding import held_z
from ...equation.control.optimum import Vector
from ...equation.dynamics import State
from ...equation.problem import incidents
from ...results.field import SampledPaths
from ...runtime.refusal import NoDerivative, refuse_derivatives
from ..model.field import LocalField
from ..model.lookup import Arriving
from ..model.sampling import eventful_paths
from .policy import choose, hamiltonian

_SEARCHED = (
    "This policy comes from a search, and has no derivative in t or x. Pass them through "
    "jax.lax.stop_gradient, or take a finite difference."
)


class ControlField(LocalField):
    """Its paths hold the policy's control over each step."""

    def control(self, t: Scalar, x: State) -> Vector:
        """On a date, x is the state after it. A search that fails gives NaN."""
        control = self.problem.control
        assert control is not None
        if control.form.moves_noise or not control.form.is_closed:
            t, x = refuse_derivatives((t, x), NoDerivative(_SEARCHED))
        if control.form.moves_noise:
            leash = self.model.slice(self.bracket(t)[0]).leash
            assert leash is not None
            a, is_found, *_ = choose(self._hamiltonian(t, x), leash)
        else:
            a, is_found = Hamiltonian(control, t, x, self.going_on(t, x)[1]).best()
        return jnp.where(is_found, a, jnp.nan)

    def sample(self, key: Array, M: int) -> SampledPaths:
        paths = eventful_paths(self, seed_of(key), M, self.control)
        return paths if incidents(self.problem) else SampledPaths(*paths)

    def z(self, t: Scalar, x: State, gradient: State) -> Array:
        assert self.problem.control is not None
        if not self.problem.control.form.moves_noise:
            return super().z(t, x, gradient)
        return held_z(self.problem, t, self.control(t, x), x, gradient)

    def _hamiltonian(self, t: Scalar, x: State) -> Hamiltonian:
        """A blend of the derivatives of the slices on either side."""
        model, (k, later) = self.model, self.bracket(t)

        def side(row: Array) -> tuple:
            u = Arriving(self.problem, model.basis, model.slice(row), jnp.array(False), None)
            return hamiltonian(u, t, x)[3:5]

        if (events := self.problem.events) is not None:  # a slice on a date holds only after it
            later = jnp.where(events.fall_on(model.times[k + 1]), 0.0, later)
        both = jax.lax.map(side, jnp.stack([k, k + 1]))
        gradient, hessian = (first + later * (second - first) for first, second in both)
        return Hamiltonian(self.problem.control, t, x, gradient, hessian)  # type: ignore[arg-type]
