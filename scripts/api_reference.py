"""Write docs/api.md from the docstrings. Run it after changing a public name or its docstring."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import malcore
import pymal
from pymal.results.base import Result

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
HEAD = """# API reference

Made from the docstrings by `scripts/api_reference.py`. `pm` stands for `pymal`. Every result also
has `provenance`, `save(path)`, `to_dataframe()` and `to_xarray()` (see [files](files.md)), and
everything with parameters has `replace(**changes)` and `parameters()`.
"""
ANNOTATIONS = {
    "Delay": "Annotates a parameter that is a delay: a number or a distribution.",
    "Incidence": "Annotates a parameter that is an incidence function.",
    "Positive": "Annotates a parameter that must exceed zero.",
    "Probability": "Annotates a parameter between 0 and 1.",
    "Rate": "Annotates a parameter that may not be negative.",
    "Vector": "Annotates a parameter with one value a group, or a matrix.",
}
# Described once, in HEAD.
COMMON_BASES = ("Component", "Result")
ONLY_RECEIVED = (Result, Exception, tuple, pymal.State, pymal.Branch)


def signature(value: Any, *, method: bool = False) -> str:
    """Without annotations, whose text differs between versions of NumPy."""
    try:
        parameters = list(inspect.signature(value).parameters.values())[method:]
    except ValueError:
        return "(...)"
    bare = [parameter.replace(annotation=parameter.empty) for parameter in parameters]
    return str(inspect.Signature(bare, __validate_parameters__=False))


def as_markdown(docstring: str | None) -> str:
    """numpydoc's sections as bold lines, and their entries as lists."""
    text = inspect.cleandoc(docstring or "").replace("``", "`").replace("::\n", ":\n")
    opening, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", text, flags=re.MULTILINE)
    parts = [opening.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title in ("Parameters", "Attributes", "Returns", "Raises", "Warns"):
            entries = re.findall(r"^(\S.*)((?:\n(?: .*)?$)*)", body, flags=re.MULTILINE)
            body = "\n".join(
                textwrap.fill(
                    f"- `{name}`" + f": {' '.join(words.split())}" * bool(words.strip()),
                    width=110,
                    subsequent_indent="  ",
                    break_on_hyphens=False,
                )
                for name, words in entries
            )
        parts += [f"**{title}**", body.strip()]
    return "\n\n".join(filter(None, parts))


def members(cls: type, described: set[Any]) -> Iterator[str]:
    for base in cls.__mro__:
        if not base.__module__.startswith("pymal") or base.__name__ in COMMON_BASES:
            continue
        for name, member in vars(base).items():
            function = getattr(member, "__func__", None) or getattr(member, "func", member)
            overridden = inspect.getattr_static(cls, name, None) is not member
            is_property = isinstance(member, property) or hasattr(member, "attrname")
            if (
                name.startswith("_")
                or overridden
                or not (is_property or inspect.isfunction(function))
            ):
                continue
            if function.__doc__ and member not in described:
                described.add(member)
                call = "" if is_property else signature(function, method=True)
                yield f"#### `{cls.__name__}.{name}{call}`\n\n{as_markdown(function.__doc__)}"


def entries(prefix: str, module: Any, described: set[Any]) -> Iterator[str]:
    values = {name: getattr(module, name) for name in module.__all__ if name[0] != "_"}
    for name in sorted(values, key=lambda name: (_rank(values[name]), name)):
        value = values[name]
        if name in ANNOTATIONS:
            yield f"### `{prefix}.{name}`\n\n{ANNOTATIONS[name]}"
        elif callable(value):
            only_received = inspect.isclass(value) and issubclass(value, ONLY_RECEIVED)
            call = "" if only_received else signature(value)
            yield f"### `{prefix}.{name}`"
            if len(call) > 2:
                yield f"```text\n{textwrap.fill(name + call, 100, subsequent_indent='    ')}\n```"
            yield as_markdown(value.__doc__)
            if inspect.isclass(value):
                yield from members(value, described)
        elif not inspect.ismodule(value):
            yield f"### `{prefix}.{name}`\n\n`{value!r}`"


def _rank(value: Any) -> int:
    """Functions, then classes with each base before those that inherit from it, then the rest."""
    if inspect.isroutine(value):
        return 0
    if not inspect.isclass(value) or issubclass(value, Exception) or value is Any:
        return 3
    return 1 if any(base.__name__ in COMMON_BASES for base in value.__bases__) else 2


def reference() -> str:
    inner = {
        f"pm.{n}": getattr(pymal, n) for n in pymal.__all__ if inspect.ismodule(getattr(pymal, n))
    }
    parts, described = [HEAD.strip()], set()
    for prefix, module in {"pm": pymal, **inner, "malcore": malcore}.items():
        parts += [f"## {prefix}", as_markdown(module.__doc__), *entries(prefix, module, described)]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(reference())
