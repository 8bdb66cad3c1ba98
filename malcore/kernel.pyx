"""A program bound to a build of the engine, and perhaps to compiled code."""

import os

from malcore.simd import simd_level

cimport cython
from libc.stdint cimport int64_t
from libc.string cimport memcpy, strcmp
from posix.dlfcn cimport RTLD_LOCAL, RTLD_NOW, dlclose, dlerror, dlopen, dlsym

from malcore._checks cimport Owner
from malcore._layout.code cimport SECTION_SETUP, instruction_t, piece_t, section_t, whole_step_t
from malcore.program cimport Program
from malcore.simd cimport BLOCK_ENGINE, SINGLE_ENGINE

__all__ = ["Kernel"]


@cython.final
cdef class Kernel(Owner):
    """What evaluates the equations: the tape, or the native `library` made from `program`.

    The library exports its ``malcore_identity`` and, for each section before the set-up, a list
    ``malcore_pieces_N`` of `piece_t` without their code, ended by a count of 0. It may export
    ``malcore_rk4_step`` too.
    """

    def __cinit__(self, Program program not None, int lanes, library=None):
        if lanes not in (1, BLOCK_ENGINE.lanes):
            raise ValueError(f"lanes = {lanes} must be 1 or {BLOCK_ENGINE.lanes}.")
        self.program, self.lanes = program, lanes
        self.engine = SINGLE_ENGINE if lanes == 1 else BLOCK_ENGINE
        self.sections = <section_t*>self.reserve(len(program.sections), sizeof(section_t))
        memcpy(self.sections, program.layout, len(program.sections) * sizeof(section_t))
        if library is not None:
            self.link(os.fsencode(library))

    def __dealloc__(self):
        if self.library:
            dlclose(self.library)

    @property
    def native(self):
        return self.library != NULL

    cdef void* symbol(self, bytes name) except NULL:
        cdef void* found = dlsym(self.library, name)
        if not found:
            raise OSError(f"The library is no native kernel: it lacks {name.decode()}.")
        return found

    cdef link(self, bytes path):
        self.library = dlopen(path, RTLD_NOW | RTLD_LOCAL)
        if not self.library:
            raise OSError(os.fsdecode(<bytes>dlerror()))
        identity = f"{self.program.digest} {simd_level()} {self.lanes}".encode()
        if strcmp(<const char*>self.symbol(b"malcore_identity"), identity):
            raise OSError("The library was made from another program.")
        self.whole_step = <whole_step_t>dlsym(self.library, b"malcore_rk4_step")
        cdef const piece_t* exported
        cdef piece_t* pieces
        cdef const instruction_t* code
        cdef int64_t s, count, i
        for s in range(SECTION_SETUP):
            exported = <const piece_t*>self.symbol(b"malcore_pieces_%d" % s)
            count = 0
            while exported[count].count:
                count += 1
            pieces = <piece_t*>self.reserve(count, sizeof(piece_t))
            code = self.program.pieces[s].code
            for i in range(count):
                pieces[i] = piece_t(exported[i].native, code, exported[i].count)
                code += exported[i].count
            self.sections[s].pieces, self.sections[s].count = pieces, count
