"""The plan for sketching a curvature, its costs, and the one function that sketches."""
