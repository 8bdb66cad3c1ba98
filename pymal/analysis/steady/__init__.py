"""Solving for equilibria, and following them as a parameter changes."""
