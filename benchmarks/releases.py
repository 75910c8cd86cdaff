"""Time this checkout against a release, in turns and each in a process of its own.

`python -m benchmarks.releases 1847520 paper lstsq` runs some rows, and with no names it runs all of them.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxsketch as js
from benchmarks import first_calls, report, training
from benchmarks.__main__ import cases
from benchmarks.timing import measure

ROOT = Path(__file__).parents[1]
FIRST_CALLS = [
    f"first {name}" for name in (*first_calls.ON_A_TABLE, *first_calls.LAYERS) if name not in ("lbfgs", "qpax")
]
NAMES = [*cases(False), *FIRST_CALLS, *training.TASKS]


def figures(name):
    """In this process: the warm seconds, or for a training task the loss when the time is up; and the first call's."""
    jax.config.update("jax_enable_x64", True)
    if name in FIRST_CALLS:
        return np.nan, first_calls.first_call(name.removeprefix("first "), 16381)[0]
    if name in training.TASKS:
        task, seconds = training.TASKS[name], training.SECONDS
        loss, params = task()[:2]
        trail = training.trail(training.optax_run(js.newton_sketch(), loss), loss, params, seconds)
        return trail.losses[-1], trail.first_call
    case = cases(False)[name][1]()
    case.contenders, case.gradient, case.copy = case.contenders[:1], None, None
    (result,) = measure(case)["contenders"].values()
    return result["seconds"], result["compile"]


def in_folder(folder, name):
    command = [sys.executable, "-m", "benchmarks.releases", "here", name]
    return json.loads(subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.releases", description=__doc__)
    parser.add_argument("release", help="a commit")
    parser.add_argument("names", nargs="*", default=NAMES, help=f"any of: {'; '.join(NAMES)}")
    parser.add_argument("--rounds", type=int, default=3, help="turns for each, of which the median is shown")
    arguments = parser.parse_args()
    if arguments.release == "here":
        print(json.dumps(figures(*arguments.names)))
        return
    print(report.markdown([["Case", "Seconds, or loss: now; then", "First call, s: now; then"]]))
    with tempfile.TemporaryDirectory() as released:
        archive = subprocess.check_output(["git", "archive", arguments.release, "jaxsketch"], cwd=ROOT)
        subprocess.run(["tar", "-x"], input=archive, cwd=released, check=True)
        for shared in ("benchmarks", "examples"):
            Path(released, shared).symlink_to(ROOT / shared)
        for name in arguments.names:
            rounds = [[in_folder(folder, name) for folder in (ROOT, released)] for _ in range(arguments.rounds)]
            warm, first = np.median(rounds, axis=0).T
            print(f"| {name} | {warm[0]:.3g}; {warm[1]:.3g} | {first[0]:.2f}; {first[1]:.2f} |", flush=True)


if __name__ == "__main__":
    main()
