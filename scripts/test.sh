#!/usr/bin/env bash
# Install into .venv and run the tests, a process on each core. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install.sh test
OMP_NUM_THREADS=1 .venv/bin/python -m pytest --quiet -n auto --maxprocesses 4 --dist loadfile "$@"
