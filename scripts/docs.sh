#!/usr/bin/env bash
# Build the manual as a site in build/manual. Any warning is an error.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
environment test
cd "$(dirname "$0")/.."
python -m pip install --quiet --no-compile --disable-pip-version-check -r requirements/docs.txt
sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs build/manual
echo "Open build/manual/index.html"
