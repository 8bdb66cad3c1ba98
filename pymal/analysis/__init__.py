"""What follows from the exact derivatives of a model's equations: R0, equilibria, stability."""
