"""How a run ended. Inner solves hand a status up, and one place raises."""

import enum

import jax.numpy as jnp
from jaxtyping import Array, Bool, Int


class Status(enum.IntEnum):
    """The outcome of a solve. `Solution.status` compares equal to one of these."""

    SUCCESS = 0
    INVALID_INPUT = 1
    NONFINITE_PATHS = 2
    NONFINITE_G = 3
    NONFINITE_F = 4
    NEWTON_DIVERGED = 5
    REGRESSION_DIVERGED = 6
    BLOW_UP = 7
    OUT_OF_TIME = 8
    INTERRUPTED = 9
    INVALID_RATE = 10
    STEP_TOO_LONG = 11
    NO_OPTIMUM = 12
    UNRESOLVED = 13

    def __str__(self) -> str:
        return self.name

    @property
    def has_answer(self) -> bool:
        """Whether the run has a y0 and a bar, though they may miss a tolerance."""
        return self in (Status.SUCCESS, Status.OUT_OF_TIME, Status.INTERRUPTED)

    @property
    def message(self) -> str:
        """The cause, and the remedy."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SUCCESS: "The solve succeeded.",
    Status.INVALID_INPUT: (
        "T must be positive, x0 finite and inside the domain, and the times increasing within "
        "[0, T], with a step for each date."
    ),
    Status.NONFINITE_PATHS: (
        "The forward paths became non-finite (NaN or infinite). Define mu, sigma, step, move and "
        "land on the whole space, since a step can leave their domain. If the paths themselves "
        "explode, shorten T. Under EnsembleMean or your own step, a stiff drift needs a larger N."
    ),
    Status.NONFINITE_G: (
        "g, the obstacle or a payment (value, flux or pay) returned a non-finite value (NaN or "
        "infinity) on a path. Define it wherever the paths can go."
    ),
    Status.NONFINITE_F: (
        "f, or the term of the jumps, returned a non-finite value (NaN or infinity) on a path. "
        "Check its domain in x, y and z; if the solution blows up before t = 0, shorten T."
    ),
    Status.NEWTON_DIVERGED: (
        "Newton's iteration for the implicit step did not converge. Raise N, and M too if f is "
        "steep in y or z."
    ),
    Status.REGRESSION_DIVERGED: (
        "The regression for Z did not converge. Raise its ridge, or work in float64."
    ),
    Status.BLOW_UP: (
        "The fit blew up. Raise N fourfold, until the steps are short beside the time in which u "
        "or the controlled paths change, and then M."
    ),
    Status.OUT_OF_TIME: (
        "Time ran out before the tolerance was met; this is the best result so far. "
        "Raise max_seconds, or loosen rtol. If a lattice solved it, only the second helps."
    ),
    Status.INTERRUPTED: "Interrupted before the tolerance was met; this is the best result so far.",
    Status.INVALID_RATE: "The rate of the jumps was negative or NaN on a path.",
    Status.STEP_TOO_LONG: (
        "The rate of the jumps is too high for the steps of the grid, or a step went too far past "
        "a reflecting wall to be mirrored back. Raise N. Outside the domain, inside(x) must be "
        "finite and slope toward the wall."
    ),
    Status.NO_OPTIMUM: (
        "The search for the best control did not converge on a path: the cost has no minimum in a "
        "(or the reward no maximum), or running is not finite there. Give bounds, or a running "
        "cost that grows with a. Where several controls are coupled, it must be smooth in them."
    ),
    Status.UNRESOLVED: (
        "The run cannot support an answer: its bar is wider than the span of the problem's own "
        "values, or its steps are too long for it. Raise N fourfold, and then M."
    ),
}


class SolveError(RuntimeError):
    """A solve failed. `status` names the cause."""

    def __init__(self, status: Status, advice: str | None = None) -> None:
        super().__init__(status, advice)
        self.status, self._advice = status, advice or status.message

    def __str__(self) -> str:
        return f"{self.status.name}: {self._advice} (throw=False returns the failed result.)"


def unless(fine: Bool[Array, "..."], failure: Status) -> Int[Array, ""]:
    """Success if `fine` holds everywhere, and otherwise the failure."""
    return jnp.where(jnp.all(fine), 0, int(failure)).astype(jnp.int32)


def first_failure(*codes: Int[Array, ""]) -> Int[Array, ""]:
    """The earliest failure among the codes: later ones are its consequences."""
    result = codes[-1]
    for code in codes[-2::-1]:
        result = jnp.where(code != 0, code, result)
    return result


def gravest(codes: Int[Array, "..."]) -> Int[Array, ""]:
    """Of the failures of many paths, one that names a cause, if there is any."""
    ranks = jnp.where(codes == Status.BLOW_UP.value, len(Status), codes)
    least = jnp.min(jnp.where(codes == 0, len(Status) + 1, ranks))
    return jnp.where(least == len(Status), Status.BLOW_UP.value, least % (len(Status) + 1)).astype(
        jnp.int32
    )
