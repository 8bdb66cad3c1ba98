# Private, checked copies of what Python hands in.

cdef object as_array = np.array, INT64 = np.dtype(np.int64), FLOAT64 = np.dtype(np.float64)
cdef int64_t LARGEST_COUNT = (<int64_t>1) << 27
cdef int64_t LARGEST_STEP = (<int64_t>1) << 40


cdef int64_t bounded(str name, int64_t value, int64_t low, int64_t high) except? -1:
    if not low <= value <= high:
        raise ValueError(f"{name} = {value} must lie between {low} and {high}.")
    return value


@cython.internal
cdef class Owner:
    """Keeps alive the memory that a C structure points to."""

    cdef list held
    cdef tuple shape  # of the array held last
    cdef int64_t size

    def __cinit__(self):
        self.held = []

    cdef void* address(self, array) except NULL:
        cdef Py_buffer view
        PyObject_GetBuffer(array, &view, PyBUF_SIMPLE)
        cdef void* start = view.buf
        PyBuffer_Release(&view)
        self.held.append(array)
        return start

    cdef void* reserve(self, int64_t count, size_t size) except NULL:
        """Zeroed room for `count` items and a sentinel."""
        room = PyByteArray_FromStringAndSize(NULL, (count + 1) * size)
        self.held.append(room)
        return memset(PyByteArray_AS_STRING(room), 0, (count + 1) * size)

    cdef void* hold(self, str name, values, dtype, tuple shape) except NULL:
        """Copy an array, which must have `shape`; -1 stands for any length."""
        array = as_array(values, dtype, order="C")
        self.shape, self.size = array.shape, array.size
        cdef bint fits = len(self.shape) == len(shape)
        cdef Py_ssize_t axis
        for axis in range(len(shape) if fits else 0):
            fits &= shape[axis] == -1 or shape[axis] == self.shape[axis]
        if not fits:
            raise ValueError(f"{name} has shape {self.shape}, but must have {shape} (-1: any).")
        return self.address(array)

    cdef int64_t* hold_indices(
        self, str name, values, tuple shape, int64_t low, int64_t high
    ) except NULL:
        cdef int64_t* indices
        cdef int64_t i
        if type(values) in (list, tuple) and shape == (-1,):
            # Most are this short and plain, and NumPy would take several times as long.
            values = tuple(values)
            self.size = len(values)
            self.shape = (self.size,)
            indices = <int64_t*>self.reserve(self.size, sizeof(int64_t))
            for i in range(self.size):
                indices[i] = values[i]
        else:
            indices = <int64_t*>self.hold(name, values, INT64, shape)
        for i in range(self.size):
            bounded(name, indices[i], low, high)
        return indices

    cdef int64_t row_stride(self, str name, int64_t rows) except -1:
        """The stride of the array held last, which has one row or `rows`."""
        if self.shape[0] == 1:
            return 0
        if self.shape[0] != rows:
            raise ValueError(f"{name} has {self.shape[0]} rows, but must have 1 or {rows}.")
        return self.size // rows
