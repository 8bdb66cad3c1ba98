"""Sizes past which a request is refused at once. docs/limits.md explains each."""

MAX_STATES = 2_000_000
"""Scalar states of a model, each group of a vector state counted."""

MAX_ENTRIES = 30_000_000
"""Entries of any one array in a model's equations."""

MAX_OPERATIONS = 4_000_000
"""Operations built while one model's equations are traced, or unrolled one group at a time."""

MAX_DELAY_STEPS = 20_000_000
"""Steps that one constant delay may span."""

MAX_WEIGHTS = 4_000_000
"""Steps that one delay density may span."""

MAX_STEPS = 10**11
"""Steps of one run."""

MAX_RUNS = 10**10
"""Paths times rows of ``vary`` in one call."""

MAX_CELLS = 32_000_000
"""Intervals that one delay density is integrated over, or point masses that it has."""

MAX_UNPACKED_BYTES = 2**30
"""Bytes that a compressed file may unpack to. pymal's own files are not compressed."""

MAX_ANALYSIS_VARIABLES = 300_000
"""Scalar states and delayed terms of a model under analysis."""

MAX_DENSE_VARIABLES = 6_000
"""The same where an analysis needs a dense matrix, as the next-generation matrix does."""

MAX_ROOT_ORDER = 7_000
"""Order of the matrix whose eigenvalues are the first guesses of characteristic roots."""

MAX_PERIODIC_ENTRIES = 70_000_000
"""Numbers in any one array of a periodic analysis."""
