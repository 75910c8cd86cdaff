import argparse
import collections
import sys

import jax
import numpy as np

from sweep import curves, fits, functions, likelihoods, programs
from sweep.cases import outcomes

MODELS = curves.FAMILIES | likelihoods.FAMILIES | functions.FAMILIES
FAMILIES = programs.FAMILIES | fits.FAMILIES | MODELS
KINDS = "solved", "unsolved", "false"
# Each family's problems for each dtype: 100,000 convex ones in all, 20,000 curves, and 5500 other functions.
COUNTS = {"linprog": 12_000, "quadprog": 12_000, "sdp": 8000, "lstsq": 4000}
COUNTS |= {name: 250 if name in MODELS else 2000 for name in FAMILIES if name not in COUNTS}


def count_outcomes(name, seeds):
    """Over both dtypes, for each value of `rescue` and each kind of outcome."""
    counts = collections.Counter()
    for dtype in (np.float64, np.float32):
        for rescue in (True, False):
            found = outcomes(FAMILIES[name], dtype, seeds, rescue=rescue)
            counts.update({(rescue, kind): len(found[kind]) for kind in KINDS})
            if found["false"]:
                print(f"False in {name}, {dtype.__name__}, {rescue=}: seeds {found['false'][:5]}", file=sys.stderr)
    jax.clear_caches()  # A process that keeps hundreds of compiled solvers runs out of memory maps.
    return counts


def main():
    parser = argparse.ArgumentParser(prog="python -m sweep", description=sys.modules["sweep"].__doc__)
    parser.add_argument("names", nargs="*", help=f"the start of any of: {'; '.join(COUNTS)}. By default, all")
    parser.add_argument("--count", type=int, help="problems for each family and dtype")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    arguments, convex, totals = parser.parse_args(), collections.Counter(), collections.Counter()
    print("| Family | Solved | Unsolved, and said so | False status | The three with `rescue=False` |")
    print(5 * "| --- " + "|")

    def show(name, counts):
        default, lean = ([str(counts[rescue, kind]) for kind in KINDS] for rescue in (True, False))
        print(f"| {name} | {' | '.join(default)} | {', '.join(lean)} |", flush=True)

    for name, count in COUNTS.items():
        if name.startswith(tuple(arguments.names) or ""):
            show(name, counts := count_outcomes(name, arguments.seed + np.arange(arguments.count or count)))
            totals.update(counts)
            convex.update({} if name in MODELS else counts)
    show("All", totals)
    return int(
        totals[True, "false"] + totals[False, "false"] > 0 or convex[True, "unsolved"] > convex[True, "solved"] / 99
    )


if __name__ == "__main__":
    sys.exit(main())
