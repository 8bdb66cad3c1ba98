# What malcore/api.pxd hands on to outside code, and documents.

from libc.stdint cimport int64_t

ctypedef struct stepper_t:
    void* private

cdef stepper_t* stepper_handle(object stepper) except NULL
cdef int stepper_start(stepper_t* handle, int64_t run) noexcept nogil
cdef int64_t stepper_advance(stepper_t* handle, int64_t steps) noexcept nogil
cdef double stepper_time(const stepper_t* handle) noexcept nogil
cdef double stepper_state(const stepper_t* handle, int lane, int64_t state) noexcept nogil
