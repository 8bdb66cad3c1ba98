"""The native kernel: a program written out as C, compiled once and cached."""

from malcore.native.cache import NativeUnavailable, cached_kernel, compiled_kernel

__all__ = ["NativeUnavailable", "cached_kernel", "compiled_kernel"]
