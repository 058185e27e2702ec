import sys

from napari_colorvtv.cli import main

if __name__ == "__main__":
    sys.exit(main())
