"""Parameters that vary in time. Give one wherever a model takes a rate."""

from pymal.forcing.base import Forcing, Product
from pymal.forcing.fourier import Fourier
from pymal.forcing.seasonal import Seasonal
from pymal.forcing.table import Table

__all__ = ["Forcing", "Fourier", "Product", "Seasonal", "Table"]
