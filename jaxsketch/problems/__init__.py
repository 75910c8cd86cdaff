"""Ready-made problems: check the input, state the objective, call a solver."""
