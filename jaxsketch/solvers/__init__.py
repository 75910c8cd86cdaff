"""The solvers: the Newton Sketch, the barrier method and the primal-dual method, and what they have in common."""
