#!/usr/bin/env bash
# Set everything up, then open napari on a restored sample. Without a display, write a picture.
set -euo pipefail
source "$(dirname "${BASH_SOURCE[0]}")/setup.sh"

if has_display; then
    install_system_packages $qt_packages
fi
install_project all
exec "$python" -m napari_colorvtv.demo "$@"
