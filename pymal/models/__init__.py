"""The built-in models, written in the same language as a user's own."""

from pymal.models.delayed_seirs import DelayedSEIRS

__all__ = ["DelayedSEIRS"]
