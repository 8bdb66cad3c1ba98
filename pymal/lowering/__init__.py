"""From a system of expressions to a program that the core can run."""
