import argparse
import sys

import numpy as np

from sweep import fits, programs
from sweep.cases import outcomes

# Each family's problems for each dtype, in thousands: 100,000 in all.
SHARES = {"linprog": 12, "quadprog": 12, "sdp": 8, "lstsq": 4, **dict.fromkeys(list(fits.FAMILIES)[1:], 2)}


def main():
    parser = argparse.ArgumentParser(prog="python -m sweep", description=sys.modules["sweep"].__doc__)
    parser.add_argument("names", nargs="*", default=SHARES, help=f"by default all of: {', '.join(SHARES)}")
    parser.add_argument("--count", type=int, help="problems for each family and dtype")
    arguments, families, totals = parser.parse_args(), programs.FAMILIES | fits.FAMILIES, np.zeros(3, int)
    print("| Family | Dtype | Solved | Unsolved, and said so | False status |\n" + 5 * "| --- " + "|")
    for name in arguments.names:
        for dtype in (np.float64, np.float32):
            found = outcomes(families[name], dtype, np.arange(arguments.count or 1000 * SHARES[name]))
            totals += (counts := [len(found[kind]) for kind in ("solved", "unsolved", "false")])
            seeds = f" Seeds: {found['false'][:5]}" if found["false"] else ""
            print(f"| {name} | {dtype.__name__} | {' | '.join(map(str, counts))} |{seeds}", flush=True)
    print(f"| All | | {' | '.join(map(str, totals))} |")
    return int(totals[2] > 0 or totals[0] < 0.99 * totals.sum())


if __name__ == "__main__":
    sys.exit(main())
