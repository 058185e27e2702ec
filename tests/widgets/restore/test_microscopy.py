import numpy as np
import pytest
from npe2 import PluginManager

from napari_colorvtv import Recipe
from napari_colorvtv.widgets.restore.by_method import VectorialWidget

AXES = {
    "181003_multi_pos_time_course_1_MMStack.ome.tif": "TRYX",
    "Bead_Image1_crop.tif": "ZYX",
    "DeconvolutionSampleVerticalGrid1AU-crop.tif": "ZYX",
    "cancer_cell_migration_crop.tif": "QYX",
    "cells-2c.ome.tif": "CYX",
    "cells.ome.tif": "SYX",
    "hela-cells.tif": "YXS",
    "psf.tif": "QYX",
    "xyc_16bit__cell_dna_mts_actin.tif": "CYX",
    "xyc_8bit__nuclei_nup.tif": "CYX",
    "xyzc_16bit__dna_conf_wf.tif": "ZCYX",
    "xyzc_16bit__spots.tif": "ZCYX",
}


@pytest.fixture
def napari_reader(viewer):
    """napari's test viewer starts without plugins, its own reader included."""
    manager = PluginManager.instance()
    if "napari" not in manager:
        manager.register("napari")


@pytest.mark.usefixtures("napari_reader")
def test_real_files_are_restored_with_their_axes_understood(viewer, dock, finish, errors, data_dir):
    widget = dock(VectorialWidget)
    for name, axes in AXES.items():
        viewer.layers.clear()
        (source,) = viewer.open(data_dir / "microscopy" / name)
        widget.run()
        finish(widget)
        assert not errors
        _, result = viewer.layers
        recipe = Recipe.from_toml(result.metadata["colorvtv"]["recipe"])
        assert recipe.axes == axes
        # These have a channel of a few counts, and rounding would lose light.
        is_dim = name.startswith(("Deconvolution", "xyc_8bit__nuclei_nup"))
        dtype = "float32" if is_dim else source.data.dtype
        assert (result.data.shape, result.data.dtype) == (source.data.shape, dtype)
        if name.startswith("Deconvolution"):
            np.testing.assert_allclose(recipe.spacing, (0.125, 0.022, 0.022), rtol=0.02)
