"""Time this checkout against a release, in turns and each in a process of its own.

`python -m benchmarks.releases 1847520 paper lstsq` runs some rows, and with no names it runs all of them.
"""

import argparse
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from subprocess import PIPE

import jax
import numpy as np

import jaxsketch as js
from benchmarks import first_calls, report, trails, training
from benchmarks.cases import cases
from benchmarks.timing import climb, typical_time

ROOT = Path(__file__).parents[1]
FIRST_CALLS = [
    f"first {name}" for name in (*first_calls.ON_A_TABLE, *first_calls.LAYERS) if name not in ("lbfgs", "qpax")
]
NAMES = [*cases(False), *FIRST_CALLS, *training.TASKS]


def prepared(name):
    """In this process: the first call's seconds, and a function for the warm seconds or a training task's loss."""
    jax.config.update("jax_enable_x64", True)
    if name in FIRST_CALLS:
        return first_calls.first_call(name.removeprefix("first "), 16381)[0], lambda: np.nan
    if name in training.TASKS:
        loss, params = training.TASKS[name]()[:2]
        run = trails.optax_run(js.newton_sketch(), loss)
        trail = partial(trails.trail, run, loss, params)
        return trail(0.0).first_call, lambda: trail(training.SECONDS).losses[-1]
    ours = (case := cases(False)[name][1]()).contenders[0]
    found = climb(ours, case)
    return found["compile"], partial(typical_time, partial(ours.solve, ours.tolerances[len(found["trail"]) - 1]), 0.3)


def serve(name):
    """Print the first call's seconds, and then one warm figure for each line of input."""
    first, warm = prepared(name)
    print(first, flush=True)
    for _ in sys.stdin:
        print(warm(), flush=True)


def compare(name, folders, rounds):
    """The median warm figure and the first call's seconds, for the package in each folder."""
    command, pipes = [sys.executable, "-m", "benchmarks.releases", "here", name], {"stdin": PIPE, "stdout": PIPE}
    with ExitStack() as stack:
        servers, firsts = [], []
        for folder in folders:
            servers.append(stack.enter_context(subprocess.Popen(command, cwd=folder, text=True, **pipes)))
            firsts.append(float(servers[-1].stdout.readline()))

        def warm(server):
            print(file=server.stdin, flush=True)
            return float(server.stdout.readline())

        return np.median([list(map(warm, servers)) for _ in range(rounds)], axis=0), firsts


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.releases", description=__doc__)
    parser.add_argument("release", help="a commit")
    parser.add_argument("names", nargs="*", default=NAMES, help=f"any of: {'; '.join(NAMES)}")
    parser.add_argument("--rounds", type=int, default=7, help="turns for each, of which the median is shown")
    arguments = parser.parse_args()
    if arguments.release == "here":
        serve(*arguments.names)
        return
    print(report.markdown([["Case", "Seconds, or loss: now; then", "First call, s: now; then"]]))
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", arguments.release, "jaxsketch"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=released, check=True)
        for shared in ("benchmarks", "examples"):
            Path(released, shared).symlink_to(ROOT / shared)
        for name in arguments.names:
            warm, first = compare(name, (ROOT, released), arguments.rounds)
            print(f"| {name} | {warm[0]:.3g}; {warm[1]:.3g} | {first[0]:.2f}; {first[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
