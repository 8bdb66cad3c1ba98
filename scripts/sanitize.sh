#!/usr/bin/env bash
# Run the core's tests on a build with bounds checks, AddressSanitizer and UBSan. Needs gcc.
source "$(dirname "$0")/environment.sh"
# A copy, so that its objects never mix with those of an ordinary build.
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
cp -r "$root"/{malcore,pymal,setup.py,pyproject.toml,README.md,LICENSE} "$copy"
find "$copy" -name '*.so' -delete
"${PYTHON:-python3}" -m venv "$copy/venv"
export PATH="$copy/venv/bin:$PATH"
MALCORE_CHECKED=1 pip install --quiet --no-compile "$copy[plot]" pytest pytest-xdist hypothesis
python -c 'import sys; sys.exit(b"__asan_report" not in open(sys.argv[1], "rb").read())' \
    "$copy"/venv/lib/*/site-packages/malcore/_core.*.so

# The compiler of native kernels would otherwise inherit the sanitizer, and crawl.
printf '#!/bin/sh\nexec env -u LD_PRELOAD gcc "$@"\n' >"$copy/cc"
chmod +x "$copy/cc"

cd "$root/tests"
# Python itself is not instrumented, and never frees some of its memory.
LD_PRELOAD="$(gcc -print-file-name=libasan.so) $(gcc -print-file-name=libstdc++.so)" \
    ASAN_OPTIONS=detect_leaks=0:allocator_may_return_null=1 PYTHONMALLOC=malloc \
    OPENBLAS_NUM_THREADS=1 CC="$copy/cc" \
    pytest -q -n auto --maxprocesses 8 --dist worksteal --capture=sys -m "not heavy" test_core_*.py test_engine_*.py "$@"
