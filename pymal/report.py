"""A model's whole analysis on one page, with its paper's values beside the true ones."""

import html
import math
import textwrap
from collections.abc import Callable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, TypeAlias, TypeVar

import numpy as np

from pymal.analysis.equilibria import disease_free, endemic
from pymal.analysis.extinction_rate import ExtinctionRate, extinction_rate
from pymal.analysis.progress import advance, showing
from pymal.analysis.r0 import r0
from pymal.analysis.stability import Stability, stability
from pymal.errors import (
    AnalysisError,
    InputError,
    LimitError,
    ModelError,
    SimulationError,
    collecting_warnings,
    unknown_name,
)
from pymal.language.model import Model
from pymal.language.tracing import check_model
from pymal.parameters import as_number
from pymal.parameters.address import parse
from pymal.results.base import Labelled, Provenance, Result, SeedLike
from pymal.results.dimensions import label_states

_T = TypeVar("_T")
# A title, then rows of cells, of which the first row is the heading.
_Table: TypeAlias = tuple[str, list[list[str]]]

_RELATIONS = ("equal to", "at least", "at most")
_TITLES = {
    "r0": "R0 per generation",
    "r0_per_cycle": "R0 per cycle",
    "extinction_rate": "extinction rate",
    "disease_free": "disease-free state",
    "endemic": "endemic state",
    "disease_free_stability": "stability of the disease-free state",
    "endemic_stability": "stability of the endemic state",
    "published": "published values",
}
_GROUPS_SHOWN = 4
# An R0 this close to 1 is not told from it: `pymal.threshold` lands to either side.
_AT_THRESHOLD = 1e-10


@dataclass(frozen=True)
class PublishedValue:
    """A paper's claim about a model, for `pymal.report` to set beside the true value.

    A model offers these by defining ``published_values(self)``, which returns a list of them.

    Attributes
    ----------
    quantity
        ``"r0"`` (per generation), ``"r0_per_cycle"``, ``"extinction_rate"``, or a scalar state at
        an equilibrium, as in ``"endemic.I"`` and ``"disease_free.S"``.
    value
        The paper's number.
    source
        Where the paper states it.
    relation
        What the paper says of the true value: ``"equal to"``, ``"at least"`` or ``"at most"``.
    rtol
        The relative difference that counts as none. Widen it for a number printed to few digits.
    """

    quantity: str
    value: float
    source: str
    _: KW_ONLY
    relation: Literal["equal to", "at least", "at most"] = "equal to"
    rtol: float = 1e-8

    def __post_init__(self) -> None:
        for name in ("value", "rtol"):
            object.__setattr__(self, name, as_number(name, getattr(self, name)))
        if self.relation not in _RELATIONS:
            raise unknown_name("relation", self.relation, _RELATIONS, "PublishedValue")
        if self.rtol < 0:
            raise InputError(f"rtol = {self.rtol!r} is negative: give 0 or more.")


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Report(Result):
    """What `pymal.report` found. It prints as tables, in a terminal and in a notebook.

    A part that the model does not have is None.

    Attributes
    ----------
    r0, r0_per_cycle, extinction_rate, disease_free, endemic
        As the functions of these names give them.
    disease_free_stability, endemic_stability
        `pymal.stability` of each equilibrium.
    published
        A dict for each `PublishedValue`, with its ``quantity``, ``value``, ``source`` and
        ``relation``, the ``true`` value and a ``verdict``: ``"agrees"`` or ``"differs"``, for a
        bound ``"holds"`` or ``"fails"``, and ``"undecided"`` where there is no true value or a
        bound lies within three standard errors of it.
    missing
        Why a part could not be given, by the name of its attribute.
    notes
        The warnings that the analysis gave.
    """

    r0: float | None
    r0_per_cycle: float | None
    extinction_rate: ExtinctionRate | None
    disease_free: Mapping[str, Any] | None
    endemic: Mapping[str, Any] | None
    disease_free_stability: Stability | None
    endemic_stability: Stability | None
    published: tuple[Mapping[str, Any], ...]
    missing: Mapping[str, str]
    notes: tuple[str, ...]

    def _labelled(self) -> Labelled:
        numbers = {"r0": self.r0, "r0_per_cycle": self.r0_per_cycle}
        if rate := self.extinction_rate:
            numbers |= {"extinction_rate": rate.value, "extinction_rate_stderr": rate.stderr}
        for part in ("disease_free", "endemic"):
            numbers |= {f"{part}.{n}": value for n, value in (getattr(self, part) or {}).items()}
        given = {name: value for name, value in numbers.items() if value is not None}
        return label_states(given, self.provenance.axes)

    def __repr__(self) -> str:
        lines = [f"Report on {self.provenance.model}"]
        for title, rows in self._tables():
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", title]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        for remark in self._remarks():
            lines += ["", textwrap.fill(remark, 100)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        def element(tag: str, text: str) -> str:
            return f'<{tag} style="text-align:left">{html.escape(text)}</{tag}>'

        parts = [element("h4", f"Report on {self.provenance.model}")]
        for title, (heading, *body) in self._tables():
            rows = [[element("th", cell) for cell in heading]]
            rows += [[element("td", cell) for cell in row] for row in body]
            cells = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
            parts.append(f"<table>{element('caption', title)}{cells}</table>")
        parts += [element("p", remark) for remark in self._remarks()]
        return f"<div>{''.join(parts)}</div>"

    def _tables(self) -> Iterator[_Table]:
        for title, rows in (self._thresholds(), self._equilibria(), self._comparisons()):
            if len(rows) > 1:
                yield title, rows

    def _thresholds(self) -> _Table:
        rows = [["quantity", "value", "a small outbreak"]]
        poised = self.r0 is not None and abs(self.r0 - 1) < _AT_THRESHOLD
        for part in ("r0", "r0_per_cycle"):
            value = getattr(self, part)
            if value is not None and (part == "r0" or value != self.r0):
                rows.append([_TITLES[part], _shown(value), _fate(0 if poised else 1 - value)])
        if rate := self.extinction_rate:
            shown = f"{rate.value:.4g} +- {rate.stderr:.2g}" if rate.stderr else _shown(rate.value)
            unsure = abs(rate.value) < 3 * rate.stderr
            fate = _fate(0 if poised and not rate.stderr else rate.value)
            rows.append(["extinction rate", shown, "undecided" if unsure else fate])
            if rate.strict_limit is not None:
                rows.append(["the same, with no tail cut", _shown(rate.strict_limit), ""])
        return "Thresholds", rows

    def _equilibria(self) -> _Table:
        states = {"disease-free": self.disease_free, "endemic": self.endemic}
        found = {title: state for title, state in states.items() if state is not None}
        rows = [["state", *found]]
        for name in next(iter(found.values()), ()):
            rows.append([name, *(_shown(state[name]) for state in found.values())])
        spectra = {"disease-free": self.disease_free_stability, "endemic": self.endemic_stability}
        if any(spectra.values()):
            cells = [_stability_cells(spectra[title]) for title in found]
            rows += map(list, zip(("stability", "rightmost root"), *cells, strict=True))
        return "Equilibria", rows

    def _comparisons(self) -> _Table:
        rows = [["quantity", "published", "true", "verdict", "source"]]
        for entry in self.published:
            address = parse(entry["quantity"])
            part, state = address.root, address.below()
            title = f"{_TITLES[part].removesuffix('state')}{state}" if state else _TITLES[part]
            claim = f"{entry['relation']} {_shown(entry['value'])}".removeprefix("equal to ")
            true = "none" if entry["true"] is None else _shown(entry["true"])
            verdict = "FAILS" if entry["verdict"] == "fails" else entry["verdict"]
            rows.append([title, claim, true, verdict, entry["source"]])
        return "Published values", rows

    def _remarks(self) -> Iterator[str]:
        if self.endemic is None and "endemic" not in self.missing:
            yield "There is no endemic state."
        if self.extinction_rate and self.extinction_rate.stderr:
            yield "The extinction rate includes the noise, which all other parts leave out."
        for reason in dict.fromkeys(self.missing.values()):
            parts = [_TITLES[part] for part, why in self.missing.items() if why == reason]
            yield f"Not given ({', '.join(parts)}): {reason}"
        for note in self.notes:
            yield f"Warning: {note}"


def _shown(value: Any) -> str:
    if np.ndim(value) == 0:
        return f"{value:.7g}"
    values = np.ravel(value)
    if values.size > _GROUPS_SHOWN:
        ends = dict.fromkeys(f"{end:.4g}" for end in (values.min(), values.max()))
        return f"{' to '.join(ends)} in {values.size} groups"
    return ", ".join(f"{entry:.5g}" for entry in values)


def _fate(decay: float) -> str:
    return "dies out" if decay > 0 else "grows" if decay < 0 else "at threshold"


def _stability_cells(spectrum: Stability | None) -> tuple[str, str]:
    if spectrum is None:
        return "", ""
    verdict = "stable" if spectrum.stable else "not stable"
    if spectrum.conserved:
        verdict += " for fixed totals"
    if spectrum.unproved:
        verdict += " (not proved)" if spectrum.stable else " (roots may be missing)"
    if not len(spectrum.roots):
        return verdict, ""
    root = spectrum.roots[0]
    return verdict, f"{root.real:.5g}" + (f" +- {abs(root.imag):.5g}i" if root.imag else "")


def report(model: Model, *, seed: SeedLike | None = None, progress: bool = False) -> Report:
    """R0, the equilibria, their stability and the extinction rate of any model.

    A part that the model does not have is explained in the report, and raises no error. If the
    model defines ``published_values()``, returning a list of `PublishedValue`, each is set beside
    the true value and judged. The built-in models of the papers do.

    Parameters
    ----------
    model
        The model.
    seed
        For the extinction rate of a model with noise.
    progress
        Whether to show a count of the steps taken.
    """
    with showing(progress, "report"):
        check_model(model)
        missing: dict[str, str] = {}

        def attempt(part: str, function: Callable[..., _T], *arguments: Any) -> _T | None:
            advance(_TITLES[part])
            try:
                return function(*arguments)
            except (AnalysisError, LimitError, SimulationError) as error:
                missing[part] = str(error)
                return None

        with collecting_warnings() as notes:
            found: dict[str, Any] = {
                "r0": attempt("r0", r0, model),
                "r0_per_cycle": attempt("r0_per_cycle", r0, model, "cycle"),
                "extinction_rate": attempt("extinction_rate", extinction_rate, model, seed),
            }
            for part, find in (("disease_free", disease_free), ("endemic", endemic)):
                state = found[part] = attempt(part, find, model)
                label = f"{part}_stability"
                found[label] = None if state is None else attempt(label, stability, model, state)
            claims = attempt("published", _claims, model) or []
        rate = found["extinction_rate"]
        return Report(
            provenance=Provenance.of(model, seed=rate.provenance.seed if rate else None),
            published=tuple(_judged(claim, found) for claim in claims),
            missing=missing,
            notes=tuple(dict.fromkeys(notes)),
            **found,
        )


def _claims(model: Model) -> list[PublishedValue]:
    where = f"{type(model).__name__}.published_values()"
    returned: Any = getattr(model, "published_values", list)()
    claims = list(returned) if np.iterable(returned) else [returned]
    known = ["r0", "r0_per_cycle", "extinction_rate"]
    known += [f"{part}.{name}" for part in ("disease_free", "endemic") for name in model.states]
    for claim in claims:
        if not isinstance(claim, PublishedValue):
            raise ModelError(f"{where} must return a list of pm.PublishedValue.")
        if claim.quantity not in known:
            raise unknown_name("quantity", claim.quantity, known, where)
    return claims


def _judged(claim: PublishedValue, found: Mapping[str, Any]) -> dict[str, Any]:
    address = parse(claim.quantity)
    part, state = address.root, address.below()
    result = found[part][state] if state and found[part] else found[part]
    if np.ndim(result):
        raise ModelError(f"{claim.quantity} is a vector: a PublishedValue is about one number.")
    true = None if result is None else float(result)
    return {
        "quantity": claim.quantity,
        "value": claim.value,
        "source": str(claim.source),
        "relation": claim.relation,
        "true": true,
        "verdict": _verdict(claim, true, 3 * getattr(result, "stderr", 0.0)),
    }


def _verdict(claim: PublishedValue, true: float | None, doubt: float) -> str:
    if true is None:
        return "undecided"
    close = math.isclose(true, claim.value, rel_tol=claim.rtol, abs_tol=doubt)
    if claim.relation == "equal to":
        return "agrees" if close else "differs"
    if close:
        return "undecided" if doubt else "holds"
    return "holds" if (true > claim.value) == (claim.relation == "at least") else "fails"
