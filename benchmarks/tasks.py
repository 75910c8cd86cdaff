"""The training tasks, by title."""

from functools import partial

from benchmarks import equations, networks, real_size

TASKS = {
    "Surrogate": real_size.surrogate,
    "Allen-Cahn equation": real_size.allen_cahn,
    "Operator": real_size.operator,
    "Photograph": real_size.photograph,
    "Autoencoder": real_size.autoencoder,
    "Surface, wide": partial(networks.surface, width=128),
    "Helmholtz equation": equations.helmholtz,
    "Diamonds": networks.diamonds,
    "Surface": networks.surface,
    "Poisson equation": equations.poisson,
    "Burgers' equation": equations.burgers,
    "Convolutional classifier": real_size.convolutional,
    "Digits classifier": networks.digits,
}
