"""Private, checked copies of what Python hands in. The engine itself checks nothing."""

import numpy as np

from cpython.buffer cimport PyBUF_ND, PyBuffer_Release, PyObject_GetBuffer
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.stdint cimport int64_t
from libc.string cimport memcpy, memset

__all__ = ["Owner"]

LARGEST_COUNT = (<int64_t>1) << 27
LARGEST_STEP = (<int64_t>1) << 40

cdef object as_array = np.asarray, INT64 = np.dtype(np.int64), FLOAT64 = np.dtype(np.float64)

cdef enum:
    # Each allocation starts with the address of the one before, padded to keep its alignment.
    LINK_BYTES = 16


cdef int64_t bounded(str name, int64_t value, int64_t low, int64_t high) except? -1:
    if not low <= value <= high:
        raise ValueError(f"{name} = {value} must lie between {low} and {high}.")
    return value


cdef int64_t row_stride(str name, const array_t* array, int64_t rows) except -1:
    """The items from row to row of an array that has `rows` rows, or 0 if it has one for all."""
    if array.shape[0] == 1:
        return 0
    if array.shape[0] != rows:
        raise ValueError(f"{name} has {array.shape[0]} rows, but must have 1 or {rows}.")
    return array.size // rows


cdef bint has_shape(const Py_buffer* view, tuple shape) except -1:
    cdef Py_ssize_t axis, length
    if view.ndim != len(shape):
        return False
    for axis in range(view.ndim):
        length = shape[axis]
        if length != -1 and length != view.shape[axis]:
            return False
    return True


cdef class Owner:
    """Keeps alive the memory that a C structure points to."""

    def __dealloc__(self):
        cdef void* earlier
        while self.latest:
            earlier = (<void**>self.latest)[0]
            PyMem_Free(self.latest)
            self.latest = earlier

    cdef void* allocate(self, size_t size) except NULL:
        cdef void** link = <void**>PyMem_Malloc(LINK_BYTES + size)
        if not link:
            raise MemoryError(f"The engine needs {size} more bytes.")
        link[0] = self.latest
        self.latest = link
        return <char*>link + LINK_BYTES

    cdef void* reserve(self, int64_t count, size_t size) except NULL:
        """Zeroed room for `count` items and a sentinel."""
        return memset(self.allocate((count + 1) * size), 0, (count + 1) * size)

    cdef array_t copy(self, str name, values, dtype, tuple shape) except *:
        """Copy an array, which must have `shape`; -1 stands for any length."""
        cdef array_t copied
        cdef Py_buffer view
        cdef int axis
        array = as_array(values, dtype, "C")
        PyObject_GetBuffer(array, &view, PyBUF_ND)
        try:
            if not has_shape(&view, shape):
                raise ValueError(
                    f"{name} has shape {array.shape}, but must have {shape} (-1: any)."
                )
            for axis in range(view.ndim):
                copied.shape[axis] = view.shape[axis]
            copied.size = view.len // view.itemsize
            copied.data = memcpy(self.allocate(view.len + view.itemsize), view.buf, view.len)
        finally:
            PyBuffer_Release(&view)
        return copied

    cdef array_t copy_floats(self, str name, values, tuple shape) except *:
        return self.copy(name, values, FLOAT64, shape)

    cdef array_t copy_indices(
        self, str name, values, tuple shape, int64_t low, int64_t high
    ) except *:
        cdef array_t copied
        cdef tuple items
        cdef int64_t i
        if (type(values) is list or type(values) is tuple) and len(shape) == 1 and shape[0] == -1:
            # Most are this short and plain, and NumPy would take several times as long.
            items = tuple(values)
            copied.size = copied.shape[0] = len(items)
            copied.data = self.reserve(copied.size, sizeof(int64_t))
            for i in range(copied.size):
                (<int64_t*>copied.data)[i] = items[i]
        else:
            copied = self.copy(name, values, INT64, shape)
        for i in range(copied.size):
            bounded(name, (<int64_t*>copied.data)[i], low, high)
        return copied
