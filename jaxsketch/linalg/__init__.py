"""Row blocks, factorizations, conjugate gradients and transforms. Nothing here knows of optimization."""
