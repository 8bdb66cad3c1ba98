"""Prints malcore/engine/elementary_tables.h. It needs mpmath, which nothing else here does."""

import textwrap
from collections.abc import Callable, Iterable
from typing import Any

import mpmath as mp

mp.mp.prec = 300

Real = Any
Function = Callable[[Real], Real]


def show(name: str, values: Iterable[Real]) -> None:
    numbers = ", ".join(float(value).hex() for value in values)
    print(f"static const double {name}[] = {{")
    print(
        textwrap.fill(numbers, 100, initial_indent="    ", subsequent_indent="    "), "};", sep="\n"
    )


def split(value: Real, *places: int) -> list[Real]:
    """Terms that add up to `value`: one rounded to each binary place, then the rest."""
    terms: list[Real] = []
    for place in places:
        terms.append(mp.nint(mp.ldexp(value - sum(terms), place)) / 2**place)
    return [*terms, value - sum(terms)]


def fit(name: str, function: Function, low: Real, high: Real, terms: int) -> None:
    show(name, reversed(mp.chebyfit(function, [low, high], terms)))


def reciprocal(low: Real, high: Real) -> tuple[Real, Real]:
    """The least bound on |z c - 1| for z in an interval, and its c, such that z c - 1 is exact."""
    choices = []
    for places in range(8):
        c = mp.nint(2**places * 2 / (low + high)) / 2**places
        bound = max(abs(low * c - 1), abs(high * c - 1))
        if bound * 2**places <= (1 if low < 1 else 2):
            choices.append((bound, c))
    return min(choices)


def odd_series(function: Function) -> Function:
    """P such that function(x) = x + x**3 P(x**2)."""
    return lambda s: (function(mp.sqrt(s)) / mp.sqrt(s) - 1) / s


print("/* Written by scripts/elementary_tables.py. Series begin with their constant term. */")
print("#ifndef MALCORE_ELEMENTARY_TABLES_H\n#define MALCORE_ELEMENTARY_TABLES_H")
show("LN2_PARTS", split(mp.ln2, 37))
show("LOG2_E_PARTS", split(1 / mp.ln2, 52))
show("LOG10_E_PARTS", split(1 / mp.ln10, 54))
show("THIRD_PARTS", split(mp.mpf(1) / 3, 54))
show("HALF_PI_PARTS", split(mp.pi / 2, 32, 65, 98))

powers = [mp.mpf(2) ** (mp.mpf(j) / 16) for j in range(16)]
show("EXP_POWERS", powers)
show("EXP_POWER_ERRORS", [power / float(power) - 1 for power in powers])
fit("EXP_SERIES", lambda r: (mp.expm1(r) - r) / r**2, -0.0217, 0.0217, 6)

steps = [mp.mpf(j) - 9.5 for j in range(17)]
edges = [1 + step / (32 if step < 0 else 16) for step in steps]
bounds, inverses = zip(*map(reciprocal, edges, edges[1:]), strict=True)
heads, tails = zip(*(split(-mp.log(c), 37) for c in inverses), strict=True)
show("LOG_INVERSES", inverses)
show("LOG_HEADS", heads)
show("LOG_TAILS", tails)
fit("LOG_SERIES", lambda r: (mp.log1p(r) - r + r**2 / 2) / r**3, -max(bounds), max(bounds), 10)

fit("SIN_SERIES", odd_series(mp.sin), 0, 0.617, 6)
fit("COS_SERIES", lambda s: (mp.cos(mp.sqrt(s)) - 1 + s / 2) / s**2, 0, 0.617, 6)
fit("ARCTAN_SERIES", odd_series(mp.atan), 0, 0.25, 12)
print("#endif")
