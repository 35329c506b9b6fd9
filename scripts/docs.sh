#!/usr/bin/env bash
# Install into .venv and build the manual into site/. With the argument "serve", serve it instead.
set -euo pipefail
cd "$(dirname "$0")/.."
bash scripts/install.sh docs
PATH="$PWD/.venv/bin:$PATH" mkdocs "${@:-build}" --strict  # ruff, on the path, formats signatures
