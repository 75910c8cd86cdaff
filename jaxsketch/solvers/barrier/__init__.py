"""Algorithm 3, over the Newton step."""
