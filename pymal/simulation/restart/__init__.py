"""Carrying a run on: what it must keep, and how it is told from any other."""
