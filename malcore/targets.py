"""The builds of the engine and their compiler flags, shared by setup.py and native kernels."""

BLOCK_LANES = 32

SIMD_FLAGS: dict[str, tuple[str, ...]] = {
    "baseline": (),
    "avx2": ("-mavx2", "-mfma", "-DMALCORE_FMA"),
    "avx512": (
        "-mavx2",
        "-mfma",
        "-DMALCORE_FMA",
        "-mavx512f",
        "-mavx512dq",
        "-mavx512vl",
        "-mprefer-vector-width=512",
    ),
}
"""From narrowest to widest. Only the baseline exists off x86-64."""

SINGLE_LANE_FLAGS = ("-fno-tree-vectorize", "-fno-tree-slp-vectorize")
"""One run waits on each result in turn. Packing its values into vectors only adds to the wait."""

ARITHMETIC_FLAGS = ("-ffp-contract=off", "-fno-math-errno")
"""Every operation rounds as written, which is what makes the back ends agree bit for bit."""
