from malcore._layout.block cimport engine_t


cdef const engine_t* BLOCK_ENGINE
cdef const engine_t* SINGLE_ENGINE
