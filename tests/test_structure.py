"""Imports go one way, and heavy libraries load only when used."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import malcore
import pymal

# Each part may import those in earlier rows: the table in docs/architecture.md.
LAYERS = [
    ["errors", "limits", "fingerprint", "caching"],
    ["symbolic"],
    ["parameters"],
    ["delays", "forcing", "incidence"],
    ["language"],
    ["transforms", "lowering"],
    ["plots"],
    ["results"],
    ["simulation"],
    ["analysis"],
    ["ensembles"],
    ["events", "counts"],
    ["fitting"],
    ["report"],
    ["models"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}


def imported(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", RANK)
def test_a_part_imports_only_from_below(part):
    root = Path(pymal.__file__).parent
    files = [*(root / part).rglob("*.py"), *root.glob(f"{part}.py")]
    assert files
    upward = {
        (path.name, name[1])
        for path in files
        for name in imported(path)
        if name[0] == "pymal" and name[1] != part and RANK[name[1]] >= RANK[part]
    }
    assert upward == set()


def test_every_part_has_a_layer():
    root = Path(pymal.__file__).parent
    parts = {path.relative_to(root).parts[0].removesuffix(".py") for path in root.rglob("*.py")}
    assert parts - {"__init__"} == RANK.keys()


def test_malcore_never_imports_pymal():
    files = Path(malcore.__file__).parent.rglob("*.py")
    assert [path.name for path in files for name in imported(path) if name[0] == "pymal"] == []


def test_a_simulation_loads_no_optional_library(tmp_path):
    script = """
import sys
import pymal as pm
model = pm.models.DelayedSEIRS.preset("case_c", sigma_I=0.01)
pm.simulate(model, 1, {"S": 1, "E": 1, "I": 1, "R": 1}, dt=0.5)
print(*(m for m in ("matplotlib", "pandas", "xarray", "mpi4py", "scipy.stats") if m in sys.modules))
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, check=True
    )
    assert done.stdout.strip() == b""


def test_importing_the_uncompiled_source_explains_itself(tmp_path):
    (tmp_path / "malcore").mkdir()
    (tmp_path / "malcore" / "__init__.py").write_text(Path(malcore.__file__).read_text())
    done = subprocess.run(
        [sys.executable, "-S", "-c", "import malcore"], cwd=tmp_path, capture_output=True
    )
    assert b"uncompiled source folder" in done.stderr
