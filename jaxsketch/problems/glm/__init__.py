"""Generalized linear models.

The data passes one way: `reading` turns the user's arguments into a loss term, `specification` adds the intercept and
the penalties to that term, `fit` and `path` solve the result, and `result` holds the answer.
"""
