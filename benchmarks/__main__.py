import argparse
import json
from functools import partial
from pathlib import Path

import jax
from tqdm import tqdm

from benchmarks import (
    curves,
    cutest,
    first_calls,
    general,
    glm_cases,
    minibatches,
    other_cases,
    report,
    studies,
    training,
)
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
}


def cases(quick):
    """For each name, a title and a function that builds the case."""

    def sized(title, build, n, d, **options):
        n, d = (max(n // 32, 100), max(d // 16, 8)) if quick else (n, d)
        return f"{title} {n} × {d}", partial(build, n, d, **options)

    logistic, stride = glm_cases.logistic, 64 if quick else 1
    everyone = ["glum", "scikit-learn lbfgs", "optax.lbfgs"]
    return {
        "paper": sized("Logistic", logistic, 16381, 100, others=everyone),
        "logistic": sized("Logistic", logistic, 131071, 512, others=["glum"]),
        "wider": sized("Logistic", logistic, 65521, 2048, others=[]),
        "tall": sized("Very tall logistic", logistic, 1000003, 64, correlation=0.9, others=["scikit-learn lbfgs"]),
        "taller": sized("Very tall logistic", logistic, 2000003, 16, correlation=0.9, others=["scikit-learn lbfgs"]),
        "flights": ("Flights", partial(glm_cases.flights, stride)),
        "l1": sized("l1 logistic", glm_cases.l1_logistic, 100003, 400),
        "lstsq": sized("Least squares", other_cases.least_squares, 100003, 1000),
        "rounding": sized("Least squares, to rounding,", other_cases.least_squares_to_rounding, 131071, 512),
        "small-lp": sized("LP", other_cases.linear_program, 16381, 64, highs=True),
        "lp": sized("LP", other_cases.linear_program, 65521, 512, highs=False),
        "hadamard": sized("Hadamard sketch", other_cases.hadamard_sketch, 131072, 512, size=4096),
        "lasso": sized("Lasso", other_cases.wide_lasso, 500, 32771),
        "metric": sized("Metric learning", other_cases.metric_learning, 10007, 20),
        "peaks": (
            f"{(count := 20 if quick else 10_000)} peaks of 64 points, `vmap`",
            partial(curves.many_peaks, count),
        ),
        "easy": sized("Uncorrelated logistic", logistic, 131071, 512, correlation=0.0, others=everyone),
        "small": sized("Small logistic", logistic, 503, 10, others=everyone),
        "multinomial": sized("Multinomial, 10 classes,", glm_cases.multinomial, 32771, 64, classes=10),
        "float32": sized("float32 logistic, to 1e-5,", logistic, 131071, 512, dtype="float32", goal=1e-5),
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
        report.plot(plotted, arguments.out / "gap_against_time.png")


if __name__ == "__main__":
    main()
