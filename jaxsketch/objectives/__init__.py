"""Terms, losses, penalties, sets and constraints: values and curvature, and no iteration."""
