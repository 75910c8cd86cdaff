"""Check and time the package on a GPU, with nothing installed but JAX, optax, chex and NumPy."""
