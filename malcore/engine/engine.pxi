# One build of the engine. setup.py compiles this for each SIMD level, with 32 lanes and with one.

from cpython.pycapsule cimport PyCapsule_New
from libc.float cimport DBL_MAX
from libc.math cimport M_LN2, exp, fabs, fmax, isfinite, ldexp, log, rint, sqrt
from libc.stdint cimport INT64_MAX, int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from malcore._layout cimport *

include "registers.pxi"
include "kernel.pxi"
include "tree.pxi"
include "channels.pxi"
include "noise.pxi"
include "guards.pxi"
include "euler.pxi"
include "rk4.pxi"
include "past.pxi"
include "rescaling.pxi"
include "outputs.pxi"
include "snapshots.pxi"
include "memory.pxi"
include "driver.pxi"

cdef engine_t engine = engine_t(LANES, arrange, start, advance)
capsule = PyCapsule_New(&engine, "malcore.engine", NULL)
