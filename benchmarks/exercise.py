"""Early exercise, against published intervals and binomial trees. Seconds include compiling."""

import time

import jax

import jaxfbsde as fb
from jaxfbsde.problems import geometric_put, max_call

from .measure import cold, header, matching, repeat, row

MAX_CALLS = {f"max_call d={d}": d for d in (2, 3, 5, 10, 20, 50)}
PUTS = {
    f"{style} put d={d}": {"d": d, "dates": dates}
    for style, dates in (("American", None), ("Bermudan", 4))
    for d in (1, 10, 100)
}


def measure_max_call(d: int) -> list:
    entry, began = max_call(d), time.perf_counter()
    solution = fb.solve(entry.problem, jax.random.key(0), 16384, 36)
    seconds, (middle, half, _) = time.perf_counter() - began, entry.reference
    y0, lower, upper = float(solution.y0), float(solution.lower), float(solution.upper)
    return [
        f"{middle - half:.3f} to {middle + half:.3f}",
        f"{y0:.3f}",
        f"{max(abs(y0 - middle) - half, 0) / middle:.2%}",
        f"{lower:.3f} to {upper:.3f}",
        f"{upper / lower - 1:.2%}",
        f"{seconds:.0f}",
    ]


def measure_put(settings: dict) -> list:
    """The delta is the derivative in all the spots together."""
    entry = geometric_put(**settings)
    problem, tree = entry.problem, entry.reference.value

    def price(shift: float) -> tuple[jax.Array, fb.Solution]:
        solution = fb.solve(problem.replace(x0=problem.x0 + shift), jax.random.key(0), 16384, 64)
        return solution.y0, solution

    began, solution = time.perf_counter(), price(0.0)[1]
    seconds, delta = time.perf_counter() - began, jax.jit(jax.grad(price, has_aux=True))(0.0)[0]
    up, down = (geometric_put(**settings, x0=spot).reference.value for spot in (101, 99))
    return [
        f"{tree:.4f}",
        f"{solution.y0 / tree - 1:+.2%}",
        f"{solution.error / tree:.2%}",
        f"{seconds:.0f}",
        f"{2 * delta / (up - down) - 1:+.2%}",
        f"{repeat([entry] * 40, 512, 16).covered.mean():.1%}",
    ]


def main(only: str) -> None:
    header("M = 16384, N = 36", "published", "y0", "outside by", "bounds", "apart", "seconds")
    for name in matching(only, MAX_CALLS):
        row(name, *cold(measure_max_call, MAX_CALLS[name]))
    covered = "covered, of 40 at M = 512, N = 16"
    header("M = 16384, N = 64", "tree", "error", "bar", "seconds", "delta's error", covered)
    for name in matching(only, PUTS):
        row(name, *cold(measure_put, PUTS[name]))
