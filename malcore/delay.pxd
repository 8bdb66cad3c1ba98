cimport cython
from libc.stdint cimport int64_t

from malcore._checks cimport Owner
from malcore._layout.weights cimport couplings_t, weights_t


@cython.final
cdef class Weights(Owner):
    cdef readonly int phases
    cdef readonly double terms  # multiplications a step, roughly
    cdef weights_t layout

    cdef set_taps(self, taps, values)
    cdef set_owners(self, owners)
    cdef set_tree(self, tree)
    cdef int64_t set_couplings(
        self, couplings_t* couplings, given, int64_t side, int64_t span
    ) except -1
