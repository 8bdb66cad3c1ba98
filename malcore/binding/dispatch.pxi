# Choosing a build of the engine, once, at import.

def simd_levels():
    """The SIMD levels that this processor can run, narrowest first."""
    return tuple(SIMD_FLAGS)[:widest_simd() + 1]


cdef str LEVEL = os.environ.get("MALCORE_SIMD") or simd_levels()[widest_simd()]
if LEVEL not in simd_levels():
    raise ValueError(
        f"MALCORE_SIMD={LEVEL!r} cannot run on this processor: unset it, or choose from "
        f"{', '.join(simd_levels())}."
    )


def simd_level():
    """The SIMD level in use: the widest available, unless ``MALCORE_SIMD`` names another."""
    return LEVEL


cdef const engine_t* load_engine(str width) except NULL:
    module = importlib.import_module(f"malcore._builds.{LEVEL}_{width}")
    return <const engine_t*>PyCapsule_GetPointer(module.capsule, "malcore.engine")


cdef const engine_t* BLOCK_ENGINE = load_engine("block")
cdef const engine_t* SINGLE_ENGINE = load_engine("single")
