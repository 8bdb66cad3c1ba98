# One build of the engine. setup.py compiles this for each SIMD level, with 32 lanes and with one.
#
# The parts are included, so that the compiler can inline across them. A part's names start with
# the name of its file. It lists the parts that it uses, which all come before it here.

from cpython.pycapsule cimport PyCapsule_New

from malcore._layout.block cimport engine_t
from malcore._layout.lanes cimport LANES

include "register.pxi"
include "memory.pxi"
include "ring.pxi"
include "lookup.pxi"
include "kernel.pxi"
include "tree.pxi"
include "delay.pxi"
include "cohort.pxi"
include "timed.pxi"
include "noise.pxi"
include "guard.pxi"
include "probe.pxi"
include "rescaling.pxi"
include "history.pxi"
include "output.pxi"
include "snapshot.pxi"
include "task.pxi"
include "loop.pxi"
include "euler.pxi"
include "rk4.pxi"
include "method.pxi"
include "driver.pxi"

cdef engine_t engine = engine_t(
    LANES, METHOD_TABLE, memory_arrange, driver_start, driver_advance, noise_draw_lanes
)
capsule = PyCapsule_New(&engine, "malcore.engine", NULL)
