"""A pytest plugin under which every model is analysed as a large one, with its sums kept apart."""

from pymal.analysis import evaluator

evaluator.SPARSE_FROM = evaluator.FULL_UP_TO = 0
evaluator.WIDE = 2
