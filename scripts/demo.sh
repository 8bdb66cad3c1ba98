#!/usr/bin/env bash
# Install pymal and run examples/ensemble.py, which writes ensemble.png here.
source "$(dirname "$0")/environment.sh"
install demo plot
python "$root/examples/ensemble.py" "$@"
