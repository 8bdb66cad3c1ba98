cimport cython
from libc.stdint cimport int32_t, int64_t

from malcore._checks cimport Owner
from malcore._layout.code cimport instruction_t, piece_t, place_t, section_t, sizes_t


@cython.final
cdef class Program(Owner):
    cdef readonly int64_t persistent
    cdef readonly tuple sections, widths
    cdef readonly object indices
    cdef readonly str digest
    cdef sizes_t size
    cdef bint reads_clock, drivers_read_inside, observes
    cdef section_t* layout
    cdef piece_t* pieces
    cdef int64_t* first_entries  # of each channel, and the end of the last
    cdef const int32_t* index_table
    cdef int64_t index_count

    cdef int64_t bank_size(self, int64_t bank, int64_t section) noexcept
    cdef set_widths(self, widths)
    cdef check_place(self, place_t place, int64_t extent, int64_t section)
    cdef check_indices(self, int64_t first, int64_t count, int64_t end)
    cdef measure(self, const instruction_t* instruction, int64_t* extents)
    cdef check(self, const instruction_t* instruction, int64_t section)
