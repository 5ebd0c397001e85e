"""`LocalRegression`, the default scheme: its options. `pipeline.py` runs it."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx

from ..arguments.signatures import traced
from ..equation.problem import Problem
from ..inputs import count
from ..memory import function_work
from ..runtime.execution import Execution
from ..runtime.stages import is_transformed
from .footprint import numbers_held, numbers_taped
from .size import WIDE_PROBLEM, Size, size_of

FEWEST_PARTICLES = 16
# The bias of a fit falls as 1/particles, and the noise of the fresh pass as 1/√M. So beyond this
# many the particles grow as √M, in powers of two so that few sizes are compiled.
_FULL_FIT = 1024
MOST_ANCHORS = 256


class LocalRegression(eqx.Module):
    """The default scheme. Nothing here needs tuning; see `docs/method.md`.

    Args:
        features: `features(t, x)`, a scalar or a vector of your own features, used beside the
            built-in ones.
        anchors: the most plane ridges in a slice, each of which starts at an anchor particle. The
            default grows with the particles.
        directions: how many of them start along local slopes of g, found from its values alone.
        sweeps: the most backward sweeps. Later ones run only if the drift ∂f/∂z calls for them, or
            u turns out to keep the shape of g.
        fit_particles: particles in the sweep. The default is M, rounded up to a power of four, up
            to 1024; and then the power of two nearest to 16·√M. Above 400 dimensions both bounds
            are a quarter of that.
    """

    features: Callable | None
    anchors: int | None = eqx.field(static=True)
    directions: int = eqx.field(static=True)
    sweeps: int = eqx.field(static=True)
    fit_particles: int | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        features: Callable | None = None,
        anchors: int | None = None,
        directions: int = 4,
        sweeps: int = 4,
        fit_particles: int | None = None,
    ) -> None:
        self.features = features
        self.anchors = None if anchors is None else count("anchors", anchors, 1)
        self.directions = count("directions", directions, 1)
        self.sweeps = count("sweeps", sweeps, 1)
        self.fit_particles = (
            None
            if fit_particles is None
            else count("fit_particles", fit_particles, FEWEST_PARTICLES)
        )

    def particles(self, M: int, d: int) -> int:
        """The particles in the sweep."""
        least = 4 ** math.ceil(math.log2(M) / 2)
        most = max(_FULL_FIT, 2 ** math.ceil(math.log2(16 * math.sqrt(M)) - 0.5))
        return self.fit_particles or min(least, most if d <= WIDE_PROBLEM else most // 4)

    def anchor_count(self, M: int, d: int) -> int:
        """The plane ridges of each slice. They grow, and so do the particles for each."""
        root = math.sqrt(self.particles(M, d))
        return self.anchors or int(min(0.75 * root, root / 4 * d, MOST_ANCHORS))

    def size(self, problem: Problem, M: int, N: int, execution: Execution, is_plain: bool) -> Size:
        """The shapes of its programs."""
        counts = self.particles(M, problem.d), self.anchor_count(M, problem.d)
        return size_of(problem, M, N, *counts, execution, is_plain)

    def numbers_held(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many floating-point numbers one device holds at once."""
        own = 0
        if self.features is not None:
            features = traced("features", self.features, problem.x0, problem.q)
            own = 3 * (features.output.size + 1) * (function_work(features) + problem.d)
        shape = self.size(problem, M, N, execution, is_plain=not is_transformed(problem))
        return numbers_held(problem, shape, own, execution)

    def numbers_taped(self, problem: Problem, M: int, N: int, execution: Execution) -> int:
        """About how many more it holds for a derivative."""
        return numbers_taped(problem, M, self.size(problem, M, N, execution, False), execution)

    def options(self) -> dict[str, Any]:
        """The settings, for the record."""
        names = ("anchors", "directions", "sweeps", "fit_particles")
        return {name: getattr(self, name) for name in names} | {
            "features": self.features is not None
        }
