"""A wait whose clock runs at a constant speed."""

from pymal.delays.base import Distribution


class Paced(Distribution):
    """Stands in a graph for the law of ``delay / speed``, whichever law `delay` turns out to be."""
