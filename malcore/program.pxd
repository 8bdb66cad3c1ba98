cimport cython
from libc.stdint cimport int64_t

from malcore._checks cimport Owner
from malcore._layout.code cimport instruction_t, piece_t, place_t, section_t, sizes_t


@cython.final
cdef class Program(Owner):
    cdef readonly int64_t persistent
    cdef readonly tuple sections
    cdef readonly str digest
    cdef sizes_t size
    cdef bint reads_clock, observes
    cdef section_t* layout
    cdef piece_t* pieces

    cdef int64_t bank_size(self, int64_t bank, int64_t section) noexcept
    cdef check_place(self, place_t place, int64_t section)
    cdef check(self, const instruction_t* instruction, int64_t section)
