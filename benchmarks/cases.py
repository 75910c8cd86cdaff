"""The convex problems and curves that are timed to one accuracy."""

from functools import partial

from benchmarks import curves, glm_cases, other_cases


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
