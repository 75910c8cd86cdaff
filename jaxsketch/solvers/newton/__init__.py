"""The Newton family: its recipes, what they share, its certificate, and its two drivers, a loop and optax."""
