"""Seeded random expressions, as functions that work on numbers and on symbols alike."""

import numpy as np

SMOOTH = [
    lambda a, b: a + b,
    lambda a, b: a - b,
    lambda a, b: a * b,
    lambda a, b: a * b + a,
    lambda a, b: 0.3 - a * b,
    lambda a, b: a * b - b,
    lambda a, b: a * b * a,
    lambda a, b: a / (1 + b * b),
    lambda a, b: np.sin(a) - b,
    lambda a, b: np.exp(-(a**2)) * b,
    lambda a, b: np.sqrt(1 + a**2 + b**2),
    lambda a, b: (1.5 + np.cos(a)) ** np.tanh(b),
    lambda a, b: -np.log1p(a * a) + np.arctan(b),
]
KINKED = [
    np.minimum,
    np.maximum,
    lambda a, b: abs(a) - b,
    lambda a, b: np.where(a < b, a - b, 0.5 * (a - b)),
]
JUMPING = [
    lambda a, b: np.where(a >= b, a, -b),
    lambda a, b: (a == b) * 2.0 + (a != 0.25),
    lambda a, b: np.floor(3 * a) * b,
    lambda a, b: np.sign(a) * b,
]


def random_expression(rng, leaves, depth, operations=(*SMOOTH, *KINKED)):
    """A function of a list of `leaves` values."""
    if depth == 0 or rng.random() < 0.15:
        index, constant = rng.integers(-1, leaves), rng.choice([0.0, 1.0, -0.7, 2.0])
        return lambda values: constant if index < 0 else values[index]
    operation = operations[rng.integers(len(operations))]
    a, b = (random_expression(rng, leaves, depth - 1, operations) for _ in range(2))
    return lambda values: operation(a(values), b(values))
