"""The primal-dual interior-point method. `method.py` drives it, and `mehrotra.py` explains one step."""
