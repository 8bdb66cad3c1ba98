"""The engine's parts share one namespace, so the compiler cannot keep them apart. This does."""

import re
from pathlib import Path

import pytest

import malcore._core

ENGINE = Path(__file__).parents[1] / "malcore" / "engine"
PARTS = re.findall(r'^include "(\w+)\.pxi"', (ENGINE / "engine.pxi").read_text(), re.MULTILINE)
DEFINITION = re.compile(
    r"^cdef (?!extern|enum)[\w* ]+? (\w+)(?:\(| =)"  # a function or a variable
    r"|^ctypedef struct (\w+)|^ctypedef \w+ \(\*(\w+)\)"
    r"|^    ([A-Z][A-Z_\d]+) = ",
    re.MULTILINE,
)


def source(part):
    return (ENGINE / f"{part}.pxi").read_text()


def defined(part):
    return {"".join(groups) for groups in DEFINITION.findall(source(part))}


def test_every_file_is_included():
    assert {path.stem for path in ENGINE.glob("*.pxi")} == {"engine", *PARTS}


@pytest.mark.parametrize("part", PARTS)
def test_a_name_starts_with_its_part(part):
    assert {name.lower().partition("_")[0] for name in defined(part)} == {part}


@pytest.mark.parametrize("part", PARTS)
def test_a_part_lists_what_it_uses_and_uses_only_earlier_parts(part):
    words = set(re.findall(r"\w+", re.sub(r"#.*", "", source(part))))
    used = [other for other in PARTS if other != part and words & defined(other)]
    assert f"# Uses: {', '.join(used) or 'nothing'}.\n" in source(part)
    assert set(used) <= set(PARTS[: PARTS.index(part)])


def test_modules_compiled_against_the_first_release_find_their_functions():
    handle = "__pyx_t_7malcore_5_core_stepper_t"
    signatures = {
        "stepper_handle": f"{handle} *(PyObject *)",
        "stepper_start": f"int ({handle} *, int64_t)",
        "stepper_advance": f"int64_t ({handle} *, int64_t)",
        "stepper_time": f"double ({handle} const *)",
        "stepper_state": f"double ({handle} const *, int, int64_t)",
    }
    for name, signature in signatures.items():
        assert f'"{signature}"' in repr(malcore._core.__pyx_capi__[name])
