"""The barrier method: the paper's Algorithm 3, built on the Newton Sketch step."""
