"""Fit one model across processes, each of which loads only its own rows. Start one for each index:

python examples/many_hosts.py 127.0.0.1:8476 2 0 &
python examples/many_hosts.py 127.0.0.1:8476 2 1
"""

import argparse

import jax
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxsketch as js


def load_rows(process):
    """Stands for reading this process's files. Every process must hold as many rows."""
    rng = np.random.default_rng(process)
    X = rng.standard_normal((20_000, 8))
    return X, rng.random(len(X)) < 1 / (1 + np.exp(-X @ np.linspace(-1, 1, 8)))


def main():
    parser = argparse.ArgumentParser(description="Fit a logistic model across processes.")
    parser.add_argument("coordinator", help="the address and port of process 0")
    parser.add_argument("processes", type=int)
    parser.add_argument("index", type=int)
    arguments = parser.parse_args()

    jax.config.update("jax_cpu_collectives_implementation", "gloo")
    jax.distributed.initialize(arguments.coordinator, arguments.processes, arguments.index, initialization_timeout=120)
    by_rows = NamedSharding(jax.make_mesh((jax.device_count(),), ("rows",)), PartitionSpec("rows"))
    X, y = (jax.make_array_from_process_local_data(by_rows, array) for array in load_rows(arguments.index))

    fit = js.fit_glm(X, y, "logistic", l2=1.0, sketch=js.sketches.sparse())
    print(f"Process {arguments.index}, {len(X)} rows in all: {fit.solution}")
    print("Coefficients:", *np.asarray(fit.coef))
    jax.distributed.shutdown()


if __name__ == "__main__":
    main()
