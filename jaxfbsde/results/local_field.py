"""u(t, x) between the model's times, how far from the particles it holds, and its policy."""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Scalar

from ..dynamics.diffusion import State
from ..dynamics.outcome import pulled_back
from ..dynamics.walls import landed_within
from ..equation.control.hamiltonian import Hamiltonian
from ..equation.control.holding import holding
from ..equation.control.optimum import Vector
from ..equation.problem import Problem
from ..equation.system import Gradients, Values, as_stated, slopes_of
from ..equation.traits import has_controlled_noise, incidents
from ..equation.transition import date_of
from ..model.features import Basis
from ..model.line import Line
from ..model.policy import choice_at
from ..model.slice import Model, Slice, in_own_units, over_components
from ..model.value import Value, exercised, floor_before
from ..noise import seed_of
from ..runtime.loops import select
from ..runtime.refusal import NoDerivative, refuse_derivatives
from ..scaling import inverse
from .field import Field, SampledPaths
from .sampling import sample_paths

# In standard deviations of the cloud. No particle of a Gaussian cloud is this far out, while the
# skewed tails of prices, which do reach 6, are not reported.
_FAR = 8.0
_FAR_RADIUS = 6.0
_SEARCHED = (
    "This policy comes from a search, and has no derivative in t or x. Pass them through "
    "jax.lax.stop_gradient, or take a finite difference."
)


class LocalField(Field):
    """The model, joined to the answer at x0."""

    model: Model
    correction: Values  # y0 less the model's value, which is added at t = 0
    checks: Array  # the problem's fingerprint
    line: Line | None
    thin: Float[Array, "few d"] | None  # as in `thin_directions`

    @property
    def problem(self) -> Problem:
        return self.model.basis.problem

    @property
    def times(self) -> Array:
        return self.model.times

    @property
    def exercise(self) -> Array:
        return self.model.exercise

    def at(self, t: Scalar, x: State) -> tuple[Array, Array]:
        return as_stated(self.problem, self._decided(t, x)[:2])

    def stops(self, t: Scalar, x: State) -> Bool[Array, ""]:
        return self._decided(t, x)[2]

    def covers(self, t: Scalar, x: State) -> Bool[Array, ""]:
        problem, (moved, dated) = self.problem, date_of(self.problem, t)(x)
        is_given = (landed_within(problem.boundary, t, problem.x0, x)[1].survival == 0) | (
            dated.survival == 0
        )
        found = self._among_particles(t, moved)
        found = found if problem.boundary is None else found & problem.boundary.holds(x)
        return found | (is_given & self.in_span(t, is_given))

    def control(self, t: Scalar, x: State) -> Vector:
        """On a date, x is the state after it. A search that fails gives NaN."""
        if (control := self.problem.control) is None:
            return super().control(t, x)
        if control.form.moves_noise or not control.form.is_closed:
            t, x = refuse_derivatives((t, x), NoDerivative(_SEARCHED))
        u = Value(self.problem, self.model.basis, self._nearest_slice(t), jnp.array(False), None)
        a, is_found, *_ = (
            choice_at(u, t, x) or Hamiltonian(control, t, x, self._going_on(t, x)[1][0]).best()
        )
        return jnp.where(is_found, a, jnp.nan)

    def z(self, t: Scalar, x: State, gradient: Array) -> Array:
        problem = holding(
            self.problem, self.control(t, x) if has_controlled_noise(self.problem) else None
        )
        return as_stated(
            problem, slopes_of(problem, t, x, jnp.atleast_2d(gradient))[:, : problem.driving.sum()]
        )

    def sample(self, key: Array, M: int) -> SampledPaths:
        paths = sample_paths(self, seed_of(key), M)
        return paths if incidents(self.problem) else SampledPaths(*paths)

    def _among_particles(self, t: Scalar, x: State) -> Bool[Array, ""]:
        model, (k, _) = self.model, self.bracket(t)
        s, s0 = (model.basis.transform.coordinates(point)[0] for point in (x, self.problem.x0))
        centres = model.slices.frame.scaling.centre[:, 0]

        def near(row: Array, basis: Basis, fitted: Slice) -> Array:
            scaling = fitted.frame.scaling
            # A coordinate without noise is known only along its track, to within a step or so.
            slack = 2 * jnp.abs(
                centres[jnp.maximum(row, 1)] - jnp.where(row > 1, centres[row - 1], s0)
            )
            on_track = jnp.abs(s - scaling.centre) <= slack + 1e-5 * jnp.abs(s)
            inside = jnp.all(jnp.where(scaling.gain > 0, jnp.abs(scaling(s)) <= _FAR, on_track))
            if self.thin is not None:
                growth = jnp.max(inverse(scaling.gain * basis.widths), initial=1)
                across = self.thin @ jnp.where(scaling.gain > 0, s - scaling.centre, 0.0)
                inside &= jnp.all(jnp.abs(across) <= _FAR * growth)
            along = fitted.argument_scaling(in_own_units(basis, fitted, x).arguments)
            inside &= jnp.all(jnp.abs(along) <= _FAR, where=fitted.ridges.planes())
            if "radius" not in basis.names():
                return inside
            # In many dimensions the cloud is a shell, and its centre is as foreign as its outside.
            i = basis.names().index("radius")
            radius = basis.features(fitted.frame, fitted.ridges.warp, x)[i][0]
            typical = fitted.scaling.centre[i]
            shell = 2 * (jnp.sqrt(radius * typical) - typical) * fitted.scaling.gain[i]
            return inside & (shell <= _FAR) & ((shell >= -_FAR_RADIUS) | (k == 0))

        def at_node(row: Array) -> Bool[Array, " m"]:
            return over_components(functools.partial(near, row), model.basis, model.slice(row))

        rows = jnp.minimum(jnp.stack([k, k + 1]), len(self.times) - 2)
        return self.in_span(t, jnp.all(jnp.any(jax.vmap(at_node)(rows), axis=0)))

    def _decided(self, t: Scalar, x: State) -> tuple[Values, Gradients, Array]:
        """u and ∇u, and whether to stop. Outside the domain the walls say what u is."""
        if (boundary := self.problem.boundary) is None:
            return self._inside(t, x)
        land = functools.partial(boundary.landed, t, self.problem.x0)
        inside, outcome = land(x)
        value, gradient, stops = self._inside(t, inside)
        value, gradient = pulled_back(land, x, inside, value, gradient)
        return value, gradient, stops & (outcome.survival > 0)

    def _inside(self, t: Scalar, x: State) -> tuple[Values, Gradients, Array]:
        problem, floor = self.problem, self.model.slices.y_range[self.nearest(t), :, 0]
        after, dated = (date := date_of(problem, t))(x)
        found = self._going_on(t, after)
        found = found if problem.events is None else pulled_back(date, x, after, *found)
        return exercised(problem, t, self.is_date(t), floor_before(dated, floor), x, *found)

    def _going_on(self, t: Scalar, x: State) -> tuple[Values, Gradients]:
        """u and ∇u just after t."""
        model, events, (k, later) = self.model, self.problem.events, self.bracket(t)

        def side(row: Array) -> tuple[Values, Gradients]:
            fitted, is_ahead, is_event = model.slice(row), (row > k) & (later < 1), None
            if events is not None:
                is_event = (
                    is_ahead
                    & events.fall_on(model.times[row])
                    & ~(events.fall_on(t) & (later > 0.5))
                )
            u = Value(self.problem, model.basis, fitted, model.exercise[row] & is_ahead, is_event)
            found = u.at(x, lift := jnp.where(row == 0, self.correction, 0.0))[:2]
            if self.line is None:
                return found
            value, gradient = self.line(model.times[row], x)
            return select(
                self.line.is_used() & (fitted.is_terminal[0] == 0), (value + lift, gradient), found
            )

        values, gradients = lax.map(side, jnp.stack([k, k + 1]))
        weights = jnp.stack([1 - later, later])
        return weights @ values, jnp.tensordot(weights, gradients, 1)

    def _nearest_slice(self, t: Scalar) -> Slice:
        """One on a date holds only after it, and that at T only stands in for g."""
        model, (k, later) = self.model, self.bracket(t)
        is_ahead = (later > 0.5) & (k + 2 < len(model.times))
        if (events := self.problem.events) is not None:
            is_ahead &= ~events.fall_on(model.times[k + 1])
        return model.slice(jnp.where(is_ahead, k + 1, k))
