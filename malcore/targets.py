"""The builds of the engine and their compiler flags, shared by setup.py and native kernels."""

BLOCK_LANES = 32

SIMD_FLAGS: dict[str, tuple[str, ...]] = {
    "baseline": (),
    "avx2": ("-mavx2", "-mfma"),
    "avx512": (
        "-mavx2",
        "-mfma",
        "-mavx512f",
        "-mavx512dq",
        "-mavx512vl",
        "-mprefer-vector-width=512",
    ),
}
"""From narrowest to widest. Only the baseline exists off x86-64."""

ARITHMETIC_FLAGS = ("-ffp-contract=off", "-fno-math-errno")
"""Every operation rounds as written, which is what makes the back ends agree bit for bit."""
