import os
import shutil
import subprocess
import sys
from pathlib import Path

import napari_colorvtv

PROGRAM = """
import numpy as np
import napari_colorvtv
from napari_colorvtv.solver.methods.automatic.shrinkage import _haar
group = np.repeat(np.float32([[3], [1]]), 64, axis=1)
_haar(group, False)
print(round(group[0, 0] * 2**0.5), sum(_haar.stats.cache_hits.values()))
"""


def test_editing_an_intrinsic_invalidates_the_kernels_of_another_file(tmp_path):
    package = tmp_path / "napari_colorvtv"
    source = Path(napari_colorvtv.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    environment = {key: value for key, value in os.environ.items() if key != "NUMBA_CACHE_DIR"}

    def sum_and_hits():
        command = [sys.executable, "-c", PROGRAM]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert sum_and_hits() == ["4", "0"]
    assert sum_and_hits() == ["4", "1"]
    (lanes,) = package.rglob("engine/lanes.py")
    text = lanes.read_text("utf-8")
    lanes.write_text(text.replace('operator.add, "fadd"', 'operator.add, "fmul"') + "\n", "utf-8")
    assert sum_and_hits() == ["3", "0"]
    assert len(list(package.rglob("shrinkage._haar*.nbi"))) == 1
