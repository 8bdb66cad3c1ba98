#!/usr/bin/env bash
# Install pymal and its peers, and run bench/run.py with these arguments.
source "$(dirname "$0")/environment.sh"
install bench bench
python "$root/bench/run.py" "$@"
