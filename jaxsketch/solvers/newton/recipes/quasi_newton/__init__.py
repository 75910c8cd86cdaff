"""For any smooth function, with or without a box: L-BFGS, with whatever curvature pays. Nothing is assumed convex."""
