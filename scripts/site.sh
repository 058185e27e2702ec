#!/usr/bin/env bash
# Build the manual and the API reference into build/site. Any warning is an error.
set -euo pipefail

# From scratch, because Sphinx does not repeat the warnings of a page that it has cached.
exec bash "$(dirname "${BASH_SOURCE[0]}")/tool.sh" sphinx-build --quiet --fresh-env \
    --fail-on-warning --conf-dir docs --doctree-dir build/doctrees . build/site
