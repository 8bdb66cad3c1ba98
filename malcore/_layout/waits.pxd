# Timed states: the laws of their waits, and the cohorts that are waiting. Waits, ages and places
# are in development, which is the integral of a state's speed.

from libc.stdint cimport int64_t


# The chance of waiting at least an age is value + y (slope + y bend), at y before the cell's end.
ctypedef struct wait_cell_t:
    double end, value, slope, bend
    double once, twice  # that chance, integrated from the end on

ctypedef struct wait_law_t:
    const wait_cell_t* cells  # the first holds 1 for all ages up to the shortest wait
    int64_t count
    double young  # cohorts get no thinner below this age
    double fineness  # the width up to which cohorts merge, over their age

ctypedef struct timed_entry_t:
    int64_t state
    int64_t capacity  # cohorts

# Those who entered from `front` to `back`. Their mean is tilt / 6 of the width past the middle.
ctypedef struct cohort_t:
    double front, back, mass, tilt

# The cohorts of one entry in one lane, oldest first.
ctypedef struct line_t:
    cohort_t* cohorts
    int64_t first, end, capacity
    const wait_law_t* law  # or NULL for a constant wait
    double wait  # the longest
    double finest  # the width up to which new cohorts merge
    double scale  # from masses to individuals: deaths and removals change this alone
    double total, peak  # of the masses under a constant wait; the peak is since they were added up

cdef enum:
    COHORT_NUMBERS = 4
    BOOKS_KEPT = 8  # the first fields of books_t, which outlive a step
    LINE_KEPT = 4  # scale, total, peak and the number of cohorts
