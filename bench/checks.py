"""Checks that a result must pass before its time is shown. Arrays are ([run,] time, state)."""

from collections.abc import Mapping, Sequence

import numpy as np

# A few thousand comparisons pass this many standard errors by chance about once in a thousand.
_STANDARD_ERRORS = 5.0


class WrongResultError(Exception):
    """A result failed its check, so its time means nothing."""


def check_close(label: str, result: np.ndarray, expected: np.ndarray, tolerance: float) -> float:
    """The largest absolute difference, which must be below ``tolerance``."""
    if np.shape(result) != np.shape(expected):
        raise WrongResultError(f"{label}: shape {np.shape(result)}, not {np.shape(expected)}")
    error = float(np.abs(np.subtract(result, expected)).max())
    if not error < tolerance:
        raise WrongResultError(f"{label}: off by {error:.2g}, and the limit is {tolerance:g}")
    return error


def check_relative(label: str, result: np.ndarray, expected: np.ndarray, tolerance: float) -> float:
    """Like `check_close`, with each difference as a share of its expected value."""
    if np.shape(result) != np.shape(expected):
        raise WrongResultError(f"{label}: shape {np.shape(result)}, not {np.shape(expected)}")
    return check_close(label, np.divide(result, expected), np.ones(np.shape(result)), tolerance)


def check_reference(
    label: str,
    result: np.ndarray,
    times: np.ndarray,
    reference: Mapping[int, Sequence[float]],
    tolerance: float,
) -> float:
    """Check one run on each day for which there are reference states."""
    rows = result[[times.tolist().index(day) for day in reference]]
    expected = np.array(list(reference.values()))
    return check_close(f"{label} against the reference", rows, expected, tolerance)


def check_same_law(label: str, first: np.ndarray, second: np.ndarray) -> float:
    """Check that two ensembles share their mean and spread at every time, in every state.

    Returns the largest gap in standard errors. The mean alone hardly feels a wrong intensity.
    """
    pooled = np.concatenate([first, second])
    gaps = []
    for values in (pooled, np.abs(pooled - pooled.mean(axis=0))):
        gap = values[: len(first)].mean(axis=0) - values[len(first) :].mean(axis=0)
        error = values.std(axis=0) * np.sqrt(1 / len(first) + 1 / len(second))
        # At the start all paths are equal, to rounding.
        gaps.append(np.abs(gap) / (error + 1e-12))
    largest = float(np.max(gaps))
    if not largest < _STANDARD_ERRORS:
        raise WrongResultError(f"{label}: the ensembles differ by {largest:.1f} standard errors")
    return largest
