"""Counting flows over reporting intervals, and comparing scenarios by their counts."""
