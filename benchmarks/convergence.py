"""`solve_to` at ever finer tolerances, on one draw of each family. It writes convergence.png."""

import matplotlib.pyplot as plt

from jaxfbsde.problems import FAMILIES

from .families import SEEDS, measure
from .measure import cold, header, matching, row

TOLERANCES = 1e-2, 1e-3, 3e-4
SECONDS = 400  # allowed for each call
_TICKS = 25, 50, 100, 200, 400


def main(only: str) -> None:
    header("family", "rtol", "seconds", "error", "bar", "status")
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for family in (families := matching(only, FAMILIES)):
        results = []
        for rtol in TOLERANCES:
            results.append(found := cold(measure, family, SEEDS[-1], rtol, SECONDS))
            numbers = f"{found.seconds:.0f}", f"{found.error:+.1e}", f"{found.bar:.1e}"
            row(family, f"{rtol:.0e}", *numbers, found.status)
        seconds = [result.seconds for result in results]
        (line,) = ax.loglog(seconds, [abs(r.error) for r in results], "o-", label=family)
        ax.loglog(seconds, [r.bar for r in results], ":", color=line.get_color())
    ax.set(xlabel="seconds, compiling included", ylabel="true error, and the bar (dotted)")
    ax.set_xticks(_TICKS, map(str, _TICKS))
    ax.set_xticks([], minor=True)
    ax.legend(fontsize="small")
    if len(families) == len(FAMILIES):
        figure.savefig("convergence.png", dpi=110)
