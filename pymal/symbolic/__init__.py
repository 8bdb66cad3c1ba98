"""Expression graphs: building them from NumPy code, evaluating and differentiating them."""
