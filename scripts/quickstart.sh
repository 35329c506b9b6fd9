#!/usr/bin/env bash
# Install into .venv and run the quickstart.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install.sh
.venv/bin/python examples/quickstart.py
