"""A pytest plugin under which every model is analysed as a large one, with its sums kept apart."""

from pymal.analysis import evaluator

evaluator.SPARSE_FROM = 0
evaluator.WIDE = 2
