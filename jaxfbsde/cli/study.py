"""`jaxfbsde study`: the paper's experiments, with both schemes, as means over keys."""

import argparse
import itertools
import json
import sys
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from ..inputs import count
from ..problems import CATALOGUE
from ..results.files import atomically
from ..runtime import progress
from ..solver import solve
from .clock import timed
from .config import SCHEMES, match_name

Row = dict[str, Any]


class Experiment(NamedTuple):
    """One of the paper's equations, a point away from the origin, and the sizes to run."""

    parameters: dict[str, Any]
    away: float | None
    steps: tuple[int, ...] = (8, 16, 32)
    particles: tuple[int, ...] = (25, 100, 400)


class Timing(NamedTuple):
    """A row of the paper's runtime tables: its coarsest grid, and its seconds as Δt is halved."""

    problem: str
    parameters: dict[str, Any]
    M: int
    N: int
    paper_seconds: tuple[float, ...]


_BURGERS = {"d": 10_000, "nu": None, "T": 0.3}
EXPERIMENTS = {
    "allen_cahn": Experiment({}, None),
    "allen_cahn_log": Experiment({}, 0.1, steps=(32, 64, 128)),
    "burgers": Experiment(_BURGERS, 1.0, steps=(4, 8, 16)),
    "hamilton_jacobi": Experiment({}, 0.03, steps=(16, 32, 64)),
}
TIMINGS = [
    Timing("allen_cahn_log", {"d": 100}, 50, 500, (1.24, 2.28, 4.57, 8.83, 17.27)),
    Timing("allen_cahn_log", {"d": 100}, 100, 500, (3.81, 7.45, 14.99, 29.55, 59.74)),
    Timing("allen_cahn_log", {"d": 1000}, 50, 2000, (36.52, 72.32, 145.91, 288.43, 583.69)),
    Timing("allen_cahn_log", {"d": 1000}, 100, 2000, (129.24, 257.59, 521.38, 1039.55, 2082.74)),
    Timing(
        "burgers", _BURGERS | {"x0": 0}, 100, 100, (1040.15, 2160.11, 4757.37, 10593.83, 22174.49)
    ),
    Timing(
        "burgers", _BURGERS | {"x0": 0}, 200, 100, (2189.28, 4633.74, 9674.18, 21194.52, 45724.85)
    ),
    Timing("hamilton_jacobi", {"d": 500}, 50, 1000, (89.07, 183.69, 363.86, 740.39, 1512.62)),
    Timing("hamilton_jacobi", {"d": 500}, 100, 1000, (185.06, 376.91, 765.88, 1517.73, 3016.35)),
]
# Algorithm 1 takes equal steps, so it needs this many times more where the source is a spike.
_MORE_STEPS = {"allen_cahn_log": 32, "hamilton_jacobi": 64}
_PAPER_M = 100


def study(args: argparse.Namespace) -> int:
    """Run the chosen parts, print their tables, and write them with their plots to a folder."""
    names = [match_name("experiment", name, EXPERIMENTS) for name in args.only or EXPERIMENTS]
    schemes = [match_name("scheme", args.scheme, SCHEMES)] if args.scheme else list(SCHEMES)
    keys, halvings = count("--keys", args.keys, 2), count("--halvings", args.halvings, 0)
    args.out.mkdir(parents=True, exist_ok=True)
    parts = {"orders": _orders(names, schemes, keys), "runtimes": _runtimes(names, halvings)}
    for part in parts if args.part == "all" else [args.part]:
        rows: list[Row] = []
        for row in parts[part]:
            rows.append(row)
            with atomically(args.out / f"{part}.json") as file:
                file.write(json.dumps({"version": 1, "rows": rows}, indent=1).encode())
        table = _order_table(rows) if part == "orders" else _runtime_table(rows)
        (args.out / f"{part}.md").write_text(table + "\n", encoding="utf-8")
        print(table + "\n")
        if part == "orders":
            _plot(rows, args.out / "orders.png")
    return 0


def _shown(label: str, items: list) -> Iterator:
    for done, item in enumerate(items):
        if sys.stderr.isatty():
            progress.draw(label, done, len(items))
        yield item
    if sys.stderr.isatty():
        progress.draw(label, 1, 1)


def _orders(names: list[str], schemes: list[str], keys: int) -> Iterator[Row]:
    """Relative RMS errors, against N at the paper's M, and against M at the finest N."""
    cases = []
    for name, scheme in itertools.product(names, schemes):
        experiment = EXPERIMENTS[name]
        more = _MORE_STEPS.get(name, 1) if scheme == "ensemble_mean" else 1
        steps = [more * N for N in experiment.steps]
        for x0 in [0.0] if experiment.away is None else [0.0, experiment.away]:
            cases += [(name, scheme, x0, "N", [(_PAPER_M, N) for N in steps])]
        if name == "allen_cahn":
            cases += [(name, scheme, 0.0, "M", [(M, steps[-1]) for M in experiment.particles])]
    for name, scheme, x0, against, sizes in _shown("orders", cases):
        entry = CATALOGUE[name](**EXPERIMENTS[name].parameters, x0=x0)
        assert entry.reference is not None
        errors = np.empty((len(sizes), keys))
        for (i, (M, N)), seed in itertools.product(enumerate(sizes), range(keys)):
            key = jax.random.key(seed)
            y0 = solve(entry.problem, key, M, N, scheme=SCHEMES[scheme](), throw=False).y0
            errors[i, seed] = float(y0) / entry.reference.value - 1
        size = [M if against == "M" else N for M, N in sizes]
        rms = np.sqrt(np.mean(errors**2, axis=1))
        yield {
            "problem": name,
            "scheme": scheme,
            "x0": x0,
            "against": against,
            "sizes": size,
            "rms": rms.tolist(),
            "mean": errors.mean(axis=1).tolist(),
            "order": -np.polyfit(np.log(size), np.log(rms), 1)[0] if np.all(rms > 0) else np.nan,
        }


def _runtimes(names: list[str], halvings: int) -> Iterator[Row]:
    for row in _shown("runtimes", [row for row in TIMINGS if row.problem in names]):
        entry, scheme = CATALOGUE[row.problem](**row.parameters), SCHEMES["ensemble_mean"]()
        # A step that is too coarse can fail, and its time still belongs in the table.
        run = partial(solve, entry.problem, jax.random.key(0), row.M, scheme=scheme, throw=False)
        runs = [timed(partial(run, row.N * 2**j)) for j in range(halvings + 1)]
        yield {
            "problem": row.problem,
            "d": entry.problem.d,
            "M": row.M,
            "N": row.N,
            "failed_N": [run.result.settings.N for run in runs if not run.result.ok],
            "seconds": [run.seconds for run in runs],
            "compile_seconds": [run.compile_seconds for run in runs],
            "paper_seconds": row.paper_seconds[: halvings + 1],
        }


def markdown_row(cells: Sequence[Any]) -> str:
    """A row of a table. A list in a cell is joined by commas, and floats keep three digits."""

    def cell(value: Any) -> str:
        if isinstance(value, list | tuple):
            return ", ".join(map(cell, value))
        if isinstance(value, float):
            return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"
        return str(value)

    return "| " + " | ".join(map(cell, cells)) + " |"


def _markdown(header: list[str], rows: list[list[Any]]) -> str:
    return "\n".join(map(markdown_row, [header, ["---"] * len(header), *rows]))


def _order_table(rows: list[Row]) -> str:
    header = [
        "problem",
        "scheme",
        "x0",
        "against",
        "sizes",
        "relative RMS error",
        "order",
        "last mean error",
    ]
    columns = ("problem", "scheme", "x0", "against", "sizes")
    body = [
        [
            *(row[c] for c in columns),
            [f"{e:.1e}" for e in row["rms"]],
            f"{row['order']:.2f}",
            f"{row['mean'][-1]:+.1e}",
        ]
        for row in rows
    ]
    return _markdown(header, body)


def _runtime_table(rows: list[Row]) -> str:
    header = ["problem", "d", "M", "N", "seconds at N, 2N, ...", "compiling", "the paper's seconds"]
    header += ["fails at N"]
    columns = ("problem", "d", "M", "N", "seconds")
    body = [
        [*(row[c] for c in columns), float(np.mean(row["compile_seconds"]))]
        + [row["paper_seconds"], row["failed_N"]]
        for row in rows
    ]
    return _markdown(header, body)


def _plot(rows: list[Row], path: Any) -> None:
    try:
        from .. import plots
    except ImportError as error:
        print(f"jaxfbsde: no plots. {error}", file=sys.stderr)
        return
    panels = list(dict.fromkeys((row["problem"], row["against"]) for row in rows))
    columns = min(len(panels), 3)
    lines = -(-len(panels) // columns)
    figure = plots.plt.figure(figsize=(4.8 * columns, 3.8 * lines), layout="constrained")
    axes = {panel: figure.add_subplot(lines, columns, i + 1) for i, panel in enumerate(panels)}
    for row in rows:
        ax, label = axes[row["problem"], row["against"]], f"{row['scheme']}, x0 = {row['x0']:g}"
        plots.convergence(row["sizes"], row["rms"], label=label, xlabel=row["against"], ax=ax)
        ax.set(title=row["problem"], ylabel="relative RMS error")
    figure.savefig(path, dpi=80)
