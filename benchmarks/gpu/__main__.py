"""Check one solve of each kind on JAX's default device, race the peers there, and write a report."""

import argparse
import importlib.metadata
import math
import os
import platform
import sys
import time
import traceback
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import jax

import jaxsketch as js
from benchmarks import networks
from benchmarks.gpu import checks, fits, races
from benchmarks.report import markdown
from jaxsketch.base.platform import tuning

FAILURES = "**WRONG**", "**ERROR**"
RACE_SECONDS, SMALL_RACE_SECONDS = 2.0, 0.05
MOST_ENTRIES, SMALL_ENTRIES = 2**29, 2**19  # Those of a fit's data.
MARGIN = 1.3  # A race is started only if there is time for this multiple of the longest one so far.


class Report:
    """The report is written anew after each row, so that a run which is cut short leaves what it has."""

    def __init__(self, path, seconds):
        self.path, self.tables, self.notes, self.began, self.seconds = path, [], [], time.monotonic(), seconds

    @property
    def elapsed(self):
        return time.monotonic() - self.began

    @property
    def has_failed(self):
        return any(cell in FAILURES for _, rows in self.tables for row in rows for cell in row)

    def add(self, heading, heads, jobs):
        """A table with a row for each job, which is a function that gives the cells after the row's title."""
        self.tables.append((heading, rows := [heads]))
        longest = 0.0
        for title, job in jobs.items():
            began = self.elapsed
            cells = ["skipped: no time left"] if began + MARGIN * longest > self.seconds else self._cells(title, job)
            rows.append([title, *cells, *[""] * (len(heads) - len(cells) - 1)])
            longest = max(longest, self.elapsed - began)
            print(f"{self.elapsed:4.0f} s ", *rows[-1], sep=" | ", flush=True)
            self.path.write_text(self.text(), encoding="utf-8")

    def _cells(self, title, job):
        try:
            return job()
        except ModuleNotFoundError as error:
            return [f"skipped: needs `{error.name.partition('.')[0]}`"]
        except Exception as error:  # One failure must not cost the rest of the report.
            self.notes.append(f"## The error in: {title}\n\n```\n{''.join(traceback.format_exception(error))}```")
            return [FAILURES[1]]

    def text(self):
        verdict = f"{'Something failed' if self.has_failed else 'Nothing failed'}, in {self.elapsed:.0f} s."
        tables = [f"## {heading}\n\n{markdown(rows)}" for heading, rows in self.tables]
        return "\n\n".join([f"# jaxsketch {js.__version__}", verdict, markdown(machine()), *tables, *self.notes]) + "\n"


def machine():
    device, packages = jax.devices()[0], ("jax", "jaxlib", "optax", "chex", "numpy")
    return [
        ["Device", f"{jax.device_count()} × {device.device_kind}"],
        ["Platform", " ".join([device.platform, *device.client.platform_version.split()])],
        ["Memory, bytes", (device.memory_stats() or {}).get("bytes_limit", "not reported")],
        ["Default precision", jax.config.jax_default_matmul_precision or "the device's"],
        ["Host", f"{platform.platform()}, {os.cpu_count()} cores, Python {platform.python_version()}"],
        ["Versions", ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)],
        ["Tuning", f"`{tuning()}`"],
    ]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu", description=__doc__)
    size = "small" if jax.default_backend() == "cpu" else "full"
    parser.add_argument("--size", choices=["small", "full"], default=size, help="the default is small on a CPU")
    parser.add_argument("--minutes", type=float, default=7.5, help="at full size, skip what would end after this")
    parser.add_argument("--tasks", nargs="+", choices=races.TASKS, metavar="TITLE", help="the training tasks to race")
    parser.add_argument("--out", type=Path, default=Path("gpu_report.md"), help="where the report goes")
    arguments = parser.parse_args()
    is_small = arguments.size == "small"
    report = Report(arguments.out, math.inf if is_small else 60 * arguments.minutes)

    # The checks are not timed, and compiling them keeps only one core busy each.
    with ThreadPoolExecutor(min(os.cpu_count(), 8)) as pool:
        results = {title: pool.submit(checks.check, title).result for title in checks.CHECKS}
        report.add("Answers in float32", ["Solve", "Error", "Allowed", "Verdict"], results)

    entries = SMALL_ENTRIES if is_small else min(tuning().sketch_entries, MOST_ENTRIES)
    titles = list(fits.FITS)[1:] if is_small else fits.FITS
    jobs = {title: partial(fits.race, title, entries) for title in titles}
    report.add(f"Warm time of a float32 fit, to a relative gap of {fits.GOAL:g}", fits.HEADS, jobs)

    tasks = {"Surface, small": partial(networks.surface, 256, 8)} if is_small else races.TASKS
    tasks = {title: races.TASKS[title] for title in arguments.tasks} if arguments.tasks else tasks
    seconds = SMALL_RACE_SECONDS if is_small else RACE_SECONDS
    jobs = {title: partial(races.race, task, seconds) for title, task in tasks.items()}
    report.add(f"Loss after {seconds:g} s, with each peer at its best rate", races.HEADS, jobs)
    print(f"The report is in {arguments.out}.")
    sys.exit(report.has_failed)


if __name__ == "__main__":
    main()
