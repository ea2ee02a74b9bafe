#!/usr/bin/env bash
# Usage: make_venv.sh PYTHON FOLDER. Makes a virtual environment, or says what is lacking.
set -euo pipefail
python=$1
folder=$2

if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
    found=$("$python" --version 2>&1) || found="not installed"
    echo "xmfactor needs Python 3.11 or newer, but $python is $found." >&2
    echo "Name a newer one, such as: PYTHON=python3.12 make demo" >&2
    exit 1
fi
if ! "$python" -m venv "$folder"; then
    echo "$python cannot make a virtual environment in $folder." >&2
    echo "On Debian and Ubuntu, install the package python3-venv." >&2
    exit 1
fi
