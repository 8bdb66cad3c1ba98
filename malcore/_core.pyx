"""The engine's Python face. Each class checks all that it is handed: the engine checks nothing."""

import hashlib
import importlib
import os

import numpy as np

from malcore.operations import OPERATIONS
from malcore.targets import SIMD_FLAGS

cimport cython
from cpython.buffer cimport PyBUF_SIMPLE, PyBuffer_Release, PyObject_GetBuffer
from cpython.bytearray cimport PyByteArray_AS_STRING, PyByteArray_FromStringAndSize
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.float cimport DBL_EPSILON, DBL_MAX
from libc.math cimport NAN, fabs, isfinite
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint64_t
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset, strcmp
from posix.dlfcn cimport RTLD_LOCAL, RTLD_NOW, dlclose, dlerror, dlopen, dlsym

from malcore._layout cimport *
from malcore._processor cimport FLUSH_TO_ZERO, get_float_mode, set_float_mode, widest_simd

include "binding/checks.pxi"
include "binding/dispatch.pxi"
include "binding/grid.pxi"
include "binding/program.pxi"
include "binding/kernel.pxi"
include "binding/filter.pxi"
include "binding/plan.pxi"
include "binding/queue.pxi"
include "binding/worker.pxi"
include "binding/stepper.pxi"
