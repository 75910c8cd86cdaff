"""The Newton step, its line search, and the drivers that repeat it."""
