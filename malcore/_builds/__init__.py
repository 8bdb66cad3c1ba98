"""The engine, compiled for each SIMD level with a block of lanes and with one."""
