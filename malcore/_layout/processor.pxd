from libc.stdint cimport uint64_t


cdef extern from "engine/processor.h" nogil:
    const uint64_t FLUSH_TO_ZERO
    uint64_t get_float_mode()
    void set_float_mode(uint64_t mode)
    int widest_simd()
