#!/usr/bin/env bash
# Make .venv in the checkout if it is not there, and install the project into it.
# The argument names extras, as in "test,lint". TORCH picks another torch, PYTHON another Python.
set -euo pipefail
cd "$(dirname "$0")/.."
[ -x .venv/bin/python ] || "${PYTHON:-python3}" -m venv .venv
if [ -n "${TORCH:-}" ] || ! .venv/bin/python -c "import torch" 2>/dev/null; then
  .venv/bin/python -m pip install --quiet "${TORCH:-torch==2.13.0}"
fi
.venv/bin/python -m pip install --quiet --editable ".${1:+[$1]}"
