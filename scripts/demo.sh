#!/usr/bin/env bash
# Install torchridge in an environment of its own, and run the demo. Arguments go to `torchridge demo`.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
environment run
torchridge demo --overwrite "$@"
