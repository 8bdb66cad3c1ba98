#!/usr/bin/env bash
# Check that a wheel built from the sdist, and an install from a git URL, each run a user's model
# outside the checkout with no compiler on PATH. The wheel meets the oldest NumPy and SciPy allowed.
source "$(dirname "$0")/environment.sh"
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
git clone --quiet "$root" source
cp source/examples/own_model.py .

run_without_compiler() {
    env -i HOME="$work" PATH=/nonexistent "$work/$1/bin/python" own_model.py
}

"${PYTHON:-python3}" -m venv from-git
from-git/bin/pip install --quiet --no-compile "git+file://$root" &
installing=$!

"${PYTHON:-python3}" -m venv from-wheel
from-wheel/bin/pip install --quiet build
from-wheel/bin/python -m build --outdir dist source >build.log 2>&1 || { cat build.log; exit 1; }
oldest=$(from-wheel/bin/python -c '
import tomllib
project = tomllib.load(open("source/pyproject.toml", "rb"))["project"]
wanted = project["dependencies"] + sum((project["optional-dependencies"][e] for e in ("plot", "data")), [])
print(*(requirement.replace(">=", "==") for requirement in wanted))')
# shellcheck disable=SC2086
from-wheel/bin/pip install --quiet --no-compile "$(echo dist/*.whl)[test]" $oldest
wait $installing
run_without_compiler from-git
run_without_compiler from-wheel

echo "Testing the wheel with $oldest"
# The tests come from the sdist, which must hold all that they read.
tar -xzf dist/*.tar.gz
cd pymal_epi-*/tests
PATH="$work/from-wheel/bin:$PATH" OPENBLAS_NUM_THREADS=1 \
    pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not heavy" "$@"
