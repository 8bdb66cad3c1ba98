# Sourced by the other scripts. `install NAME EXTRAS` makes the virtual environment .venv-NAME if
# need be, builds this checkout into it, and puts it first on PATH.
set -euo pipefail
# Packages are installed uncompiled, so Python must be free to cache what it imports.
unset PYTHONDONTWRITEBYTECODE
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)

install() {
    local venv="$root/.venv-$1"
    [ -x "$venv/bin/pip" ] || "${PYTHON:-python3}" -m venv "$venv"
    export PATH="$venv/bin:$PATH"
    echo "Installing pymal-epi[$2] into $venv (the first build takes about a minute)"
    # setuptools would otherwise pack files that have since been deleted.
    find "$root"/build/lib* \( -name '*.py' -o -name '*.pxd' -o -name '*.pyi' \) -delete 2>/dev/null || true
    python -m pip install --quiet --no-compile --disable-pip-version-check "$root[$2]"
}
