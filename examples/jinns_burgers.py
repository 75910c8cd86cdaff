"""Burgers' equation as jinns states it, trained by jinns' own loop: with Adam, its usual choice, and with ours."""

import time

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import optax

import jaxsketch as js


def burgers(points=2000, width=20):
    network_key, data_key = jax.random.split(jax.random.key(0))
    hidden = 2 * ((eqx.nn.Linear, width, width), (jnp.tanh,))
    layers = ((eqx.nn.Linear, 2, width), (jnp.tanh,), *hidden, (eqx.nn.Linear, width, 1))
    u, weights = jinns.nn.PINN_MLP.create(key=network_key, eqx_list=layers, eq_type="PDENonStatio")
    params = jinns.parameters.Params(nn_params=weights, eq_params={"nu": jnp.array(0.01 / jnp.pi)})
    data = jinns.data.CubicMeshPDENonStatio(
        key=data_key, n=points, nb=points // 10, ni=points // 10, dim=1, min_pts=(-1,), max_pts=(1,), tmin=0, tmax=1
    )
    loss = jinns.loss.LossPDENonStatio(
        u=u,
        dynamic_loss=jinns.loss.BurgersEquation(Tmax=1),
        boundary_condition=jinns.loss.Dirichlet(),
        initial_condition_fun=lambda x: -jnp.sin(jnp.pi * x),
        loss_weights=jinns.loss.LossWeightsPDENonStatio(dyn_loss=1.0, initial_condition=1.0, boundary_loss=1.0),
        params=params,
    )
    return {"init_params": params, "data": data, "loss": loss}


def callback_value_fn(params, batch, loss):
    """jinns wants this name. The optimizer finds the equation's residuals inside."""
    return loss.evaluate(params, batch)[0]


def train(problem, optimizer, steps):
    """The loss after each step."""
    extras = {name: jinns.solver.GetJinnsVariableName(name) for name in ("batch", "loss")}
    return jinns.solve(
        **problem,
        optimizer=optax.with_extra_args_support(optimizer),
        n_iter=steps,
        verbose=False,
        extra_optax_args_and_kwargs={"value_fn": callback_value_fn, **extras},
    )[1]


def newton_sketch():
    """The viscosity is among jinns' parameters, and is known here."""
    return js.newton_sketch(frozen=jinns.parameters.Params(nn_params=False, eq_params={"nu": True}))


if __name__ == "__main__":
    for name, optimizer, steps in (("Adam", optax.adam(1e-3), 10_000), ("Newton Sketch", newton_sketch(), 60)):
        start = time.perf_counter()
        least = float(train(burgers(), optimizer, steps).min())
        print(
            f"{name}: a loss of {least:.1e} after {steps} steps, in {time.perf_counter() - start:.0f} s with compiling"
        )
