"""One ridge strength for each feature, tuned by gradient descent on the leave-one-out loss, with no folds."""

import jax
import jax.numpy as jnp
import optax

import jaxsketch as js


def main(steps=60):
    """Only the first 5 of 60 features matter. Returns the leave-one-out losses and the final strengths."""
    features = jax.random.normal(jax.random.key(0), (300, 60))
    labels = jax.random.bernoulli(jax.random.key(1), jax.nn.sigmoid(features[:, :5].sum(1)))

    def left_out_loss(log_strengths):
        chances = js.fit_glm(features, labels, "logistic", l2=jnp.exp(log_strengths)).leave_one_out(features, labels)
        return -jnp.log(jnp.where(labels, chances, 1 - chances)).mean()

    optimizer = optax.adam(0.2)

    @jax.jit
    def step(log_strengths, state):
        value, grad = jax.value_and_grad(left_out_loss)(log_strengths)
        updates, state = optimizer.update(grad, state)
        return log_strengths + updates, state, value

    log_strengths, losses = jnp.zeros(60), []
    state = optimizer.init(log_strengths)
    for _ in range(steps):
        log_strengths, state, value = step(log_strengths, state)
        losses.append(float(value))

    strengths = jnp.exp(log_strengths)
    print(f"Leave-one-out loss: {losses[0]:.3f} before, {losses[-1]:.3f} after {steps} steps")
    print(f"Median strength: {jnp.median(strengths[:5]):.2g} on signal, {jnp.median(strengths[5:]):.0f} on noise")
    return losses, strengths


if __name__ == "__main__":
    main()
