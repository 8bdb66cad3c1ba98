# The weights that one delayed term gives to its channel's past.

from libc.stdint cimport int64_t

from malcore._layout.code cimport MAX_PHASES


cdef enum:
    MAX_LEVELS = 16
    LEAF = 16  # steps in the smallest span of a tree
    ORDER = 12  # moments a span

ctypedef struct tap_t:
    int64_t back  # registers behind the start of the current step
    double weight

ctypedef struct taps_t:
    const tap_t* items
    int64_t count
    const int64_t* starts  # if entries have their own: where those of each begin, and the last end

ctypedef struct coupling_t:
    int64_t offset  # spans from the source to the target
    int64_t parities  # bit 0: applies to even targets; bit 1: to odd ones
    const double* matrix

ctypedef struct couplings_t:
    const coupling_t* items
    int64_t count

ctypedef struct level_t:
    couplings_t couplings  # from moments to a polynomial
    # Where a channel keeps this level, in registers from the start of its tree.
    int64_t polynomial, moments
    int64_t spans  # whose moments are kept

ctypedef struct tree_t:
    int64_t levels  # 0 if there is no tree
    int64_t size  # registers a channel
    level_t level[MAX_LEVELS]
    couplings_t near  # from values to values
    const double* analyse
    const double* merge
    const double* split
    const double* synthesise

ctypedef struct weights_t:
    int64_t reach  # steps of the past that have weight
    int64_t window  # steps of the past from which the tree can be rebuilt
    int64_t whole_steps  # if not 0, the weights are a lag of this many steps
    int64_t entries  # that have weights of their own, or 0 if all share these
    const double* present  # [entry][phase]
    taps_t taps[MAX_PHASES]
    tree_t tree
