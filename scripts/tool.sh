#!/usr/bin/env bash
# Set everything up, then run one of the environment's commands: `tool.sh ruff check`.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

install_project all,test,dev
cd "$root"
exec "$bin/${1:?name a command}" "${@:2}"
