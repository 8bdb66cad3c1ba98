"""Distributions of delays."""

from pymal.delays.base import Constant, Delay, Distribution, as_distribution

__all__ = ["Constant", "Delay", "Distribution", "as_distribution"]
