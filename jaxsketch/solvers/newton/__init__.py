"""The Newton Sketch step, its parts, and its two drivers: a loop and optax."""
