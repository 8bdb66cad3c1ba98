"""Distributions of delays. A number or a SciPy distribution can be given wherever these can."""

from pymal.delays.base import TAIL_MASS, Constant, Distribution
from pymal.delays.combinations import Mixture, Truncated
from pymal.delays.conversion import Delay, as_distribution
from pymal.delays.empirical import Empirical
from pymal.delays.families import Exponential, Gamma, Lindley, LogNormal, Uniform, Weibull

__all__ = [
    "TAIL_MASS",
    "Constant",
    "Delay",
    "Distribution",
    "Empirical",
    "Exponential",
    "Gamma",
    "Lindley",
    "LogNormal",
    "Mixture",
    "Truncated",
    "Uniform",
    "Weibull",
    "as_distribution",
]
