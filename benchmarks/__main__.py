import argparse
import json
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks import (
    cutest,
    first_calls,
    general,
    minibatches,
    report,
    studies,
    training,
    waits,
)
from benchmarks.cases import cases
from benchmarks.plot import plot
from benchmarks.timing import measure

PLOTTED = ["tall", "logistic", "flights"]
STUDIES = {
    "training": training.training,
    "minibatches": minibatches.minibatches,
    "general": general.general,
    "cutest": cutest.cutest,
    "grid": studies.grid,
    "first": first_calls.first_calls,
    "scale": studies.scale,
    "choosing": studies.choosing,
    "waits": waits.waits,
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description="Time jaxsketch against its peers.")
    parser.add_argument("names", nargs="*", help=f"by default all of: {', '.join([*cases(False), *STUDIES])}")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that everything runs")
    parser.add_argument("--out", type=Path, default=Path("benchmarks/out"), help="where results and the plot go")
    arguments = parser.parse_args()
    available = cases(arguments.quick)
    if unknown := set(arguments.names) - {*available, *STUDIES}:
        parser.error(f"unknown names: {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    arguments.out.mkdir(parents=True, exist_ok=True)

    results, tables = {}, []
    for name in (bar := tqdm(arguments.names or [*available, *STUDIES], unit="case")):
        bar.set_description(name)
        jax.clear_caches()
        if name in STUDIES:
            result = STUDIES[name](arguments.quick)
            tables.append(f"{STUDIES[name].__doc__}\n\n{report.markdown(result)}")
        else:
            title, build = available[name]
            result = results[title] = measure(build())
        (arguments.out / f"{name}.json").write_text(json.dumps(result))

    print(report.machine(), *([report.table(results)] if results else []), *tables, sep="\n\n")
    if plotted := {title: results[title] for name in PLOTTED if (title := available[name][0]) in results}:
        plot(plotted, arguments.out / "gap_against_time.png")


if __name__ == "__main__":
    main()
