#!/usr/bin/env bash
# Install pymal and run its tests. Arguments go to pytest: `-m heavy` runs the slow ones instead.
source "$(dirname "$0")/environment.sh"
install test test
# Not from the root, where Python would import the uncompiled malcore/ instead.
cd "$root/tests"
OPENBLAS_NUM_THREADS=1 pytest -q -n auto --maxprocesses 8 --dist worksteal -m "not heavy" "$@"
