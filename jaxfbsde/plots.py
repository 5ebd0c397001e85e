"""Plots of convergence, paths and slices. They need the `plot` extra, which brings Matplotlib."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Array

from .inputs import count
from .results.solution import Solution

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import NullFormatter
except ImportError as error:
    raise ImportError(
        'Plots need Matplotlib. In the project\'s folder, run: pip install ".[plot]"'
    ) from error

__all__ = ["convergence", "paths", "slices"]


def convergence(
    sizes: Sequence[float],
    errors: Sequence[float],
    *,
    label: str = "error",
    xlabel: str = "M",
    ax: Axes | None = None,
) -> Axes:
    """Errors against M, N or Δt on logarithmic axes, with the fitted slope in the legend."""
    x, y = np.asarray(sizes, float), np.abs(np.asarray(errors, float))
    if x.shape != y.shape or x.size < 2:
        raise ValueError(f"sizes and errors need one length, of 2 or more; got {x.size}, {y.size}.")
    usable = (y > 0) & np.isfinite(y)
    if usable.sum() > 1:
        label += f" (slope {np.polyfit(np.log(x[usable]), np.log(y[usable]), 1)[0]:.2f})"
    ax = _axes(ax, xlabel, "error")
    ax.loglog(x, y, "o-", label=label)
    ax.set_xticks(np.unique(np.concatenate([line.get_xdata() for line in ax.lines])))
    ax.xaxis.set_major_formatter("{x:.4g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
    ax.legend(fontsize="small")
    return ax


def paths(
    solution: Solution,
    key: Array,
    M: int = 20,
    *,
    of: Callable[[np.ndarray], Any] | None = None,
    component: int = 0,
    ax: Axes | None = None,
) -> Axes:
    """Y = u(t, X) along M new paths, or `of(x)`, such as `np.min`. A dot marks an early end.

    Of a system, Y is the one `component`.
    """
    sampled = solution.paths(key, M)
    heights = (
        _one(sampled.y, component, 2) if of is None else np.apply_along_axis(of, -1, sampled.x)
    )
    t, alive = np.asarray(sampled.t), np.asarray(sampled.alive)
    ax = _axes(ax, "t", "Y = u(t, X)" if of is None else f"{getattr(of, '__name__', 'of')}(X)")
    for row, x, lived in zip(
        heights.T, np.asarray(sampled.x).swapaxes(0, 1), alive.sum(0), strict=True
    ):
        ends = lived < len(t)
        # A date ends a path on its last node, and a wall on the way to the next.
        shown = slice(lived + (ends and not np.array_equal(x[lived], x[lived - 1])))
        marker = "o" if ends else ""
        ax.plot(t[shown], row[shown], linewidth=0.8, marker=marker, markersize=3, markevery=[-1])
    return ax


def slices(
    solution: Solution,
    values: Any,
    times: Sequence[float] = (0.0,),
    *,
    coordinate: int = 0,
    through: Any = None,
    component: int = 0,
    control: bool = False,
    ax: Axes | None = None,
) -> Axes:
    """u as one coordinate runs over `values`, the others staying at `through` (by default x0).

    A curve is dotted where it is far from the particles. `component` picks one of a system. With
    `control`, the curve is that entry of the policy.
    """
    base = np.asarray(solution.x0 if through is None else through, float)
    if count("coordinate", coordinate, 0) >= len(base):
        raise ValueError(f"coordinate must be below d = {len(base)}; got {coordinate}.")
    x = np.tile(base, (len(values), 1))
    x[:, coordinate] = values
    name = "a" if control else "u"
    name += f"[{component}]" if control or np.ndim(solution.y0) else ""
    ax = _axes(ax, f"x[{coordinate}]", f"{name}(t, x)")
    for t in times:
        found = (solution.control if control else solution.u)(t, x, warn=False)
        u, covered = _one(found, component, 1), solution.covers(t, x)
        (line,) = ax.plot(values, np.where(covered, u, np.nan), label=f"t = {t:g}")
        ax.plot(values, u, ":", color=line.get_color(), scaley=not covered.any())
    ax.legend()
    return ax


def _one(values: Array, component: int, axes: int) -> np.ndarray:
    """One component of values that have so many axes without it."""
    columns = np.reshape(values, (*values.shape[:axes], -1))
    if count("component", component, 0) >= columns.shape[-1]:
        raise ValueError(f"component must be below {columns.shape[-1]}; got {component}.")
    return np.asarray(columns[..., component])


def _axes(ax: Axes | None, xlabel: str, ylabel: str) -> Axes:
    if ax is None:
        _, ax = plt.subplots(figsize=(5.5, 3.6), layout="constrained")
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(alpha=0.3)
    return ax
