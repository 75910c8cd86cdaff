import itertools
import os
import socket
import subprocess
import sys

import numpy as np
import optax
import pandas as pd
import pytest
from helpers import assert_close
from sklearn.linear_model import LogisticRegression

import jaxsketch as js
from examples import flax_network, flights, many_hosts, tune_ridge

pytestmark = pytest.mark.usefixtures("float32", "lenient")


@pytest.mark.slow
def test_flights_in_float32():
    table, late = flights.load_flights()
    assert table.shape == (327346, 7)
    table, y = table[::10], late[::10]
    X = pd.get_dummies(
        table.apply(lambda c: c.cat.remove_unused_categories() if c.dtype == "category" else c), drop_first=True
    )
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y).predict_proba(X)[:, 1]
    assert_close(js.fit_glm(table, y, "logistic", l2=1.0).predict(table), expected, 3e-3)


@pytest.mark.slow
def test_network_beats_adam_in_a_twentieth_of_the_steps():
    task = flax_network.regression_task(examples=1024, width=12)
    ours, adam = (flax_network.steps(optimizer, *task) for optimizer in (js.newton_sketch(), optax.adam(1e-2)))
    assert min(itertools.islice(ours, 100)) < min(itertools.islice(adam, 2000)) / 10


@pytest.mark.slow
@pytest.mark.skipif(
    (3, 12) <= sys.version_info < (3, 12, 2), reason="Importing jinns crashes these versions of Python."
)
def test_jinns_trains_with_our_optimizer():
    from examples import jinns_burgers

    losses = jinns_burgers.train(jinns_burgers.burgers(300, 10), jinns_burgers.newton_sketch(), 20)
    assert losses[-1] < losses[0] / 10


@pytest.mark.slow
def test_tuning_finds_the_features_that_matter():
    losses, strengths = tune_ridge.main()
    assert losses[-1] < 0.85 * losses[0]
    assert np.median(strengths[5:]) > 10 * strengths[:5].max()


@pytest.mark.slow
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    commands = [[sys.executable, many_hosts.__file__, address, "2", index] for index in "01"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) for command in commands]
    try:
        outputs = [process.communicate(timeout=180)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    X, y = map(np.concatenate, zip(*map(many_hosts.load_rows, (0, 1)), strict=True))
    expected = LogisticRegression(solver="newton-cholesky", tol=1e-10).fit(X, y).coef_[0]
    for output in outputs:
        assert "CONVERGED" in output
        assert_close(np.array(output.split("Coefficients:")[1].split(), float), expected, 1e-3)
