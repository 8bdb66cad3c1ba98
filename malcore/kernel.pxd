cimport cython

from malcore._checks cimport Owner
from malcore._layout.block cimport engine_t
from malcore._layout.code cimport section_t, whole_step_t
from malcore.program cimport Program


@cython.final
cdef class Kernel(Owner):
    cdef readonly Program program
    cdef readonly int lanes
    cdef const engine_t* engine
    cdef section_t* sections
    cdef whole_step_t whole_step
    cdef void* library

    cdef void* symbol(self, bytes name) except NULL
    cdef link(self, bytes path)
