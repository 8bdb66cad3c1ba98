from libc.stdint cimport int64_t


cdef enum:
    MAX_AXES = 4

ctypedef struct array_t:
    void* data  # with room for one more item, a sentinel
    int64_t size
    int64_t shape[MAX_AXES]

cdef int64_t LARGEST_COUNT, LARGEST_STEP

cdef int64_t bounded(str name, int64_t value, int64_t low, int64_t high) except? -1
cdef int64_t row_stride(str name, const array_t* array, int64_t rows) except -1


cdef class Owner:
    cdef void* latest

    cdef void* allocate(self, size_t size) except NULL
    cdef void* reserve(self, int64_t count, size_t size) except NULL
    cdef array_t copy(self, str name, values, dtype, tuple shape) except *
    cdef array_t copy_floats(self, str name, values, tuple shape) except *
    cdef array_t copy_indices(
        self, str name, values, tuple shape, int64_t low, int64_t high
    ) except *
