"""The command on files as microscopists and other programs save them."""

from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from napari_colorvtv.files import read_header

NOT_IN_PILLOW = ("shapes_hyper", "shapes_lzw_predictor3", "minisblack-2c", "planar-16")


def test_microscopy_files_keep_shape_dtype_axes_and_voxel_size(colorvtv, data_dir):
    assert colorvtv("denoise --method channel", data_dir / "microscopy", "out").status == 0
    few_counts = "xyc_8bit__nuclei_nup.tif", "DeconvolutionSampleVerticalGrid1AU-crop.tif"
    for source in (data_dir / "microscopy").iterdir():
        is_two = "multi_pos" in source.name
        result = Path("out", source.name.replace(".ome", "_1.ome") if is_two else source.name)
        with (
            tifffile.TiffFile(source, is_mmstack=False) as before,
            tifffile.TiffFile(result) as after,
        ):
            old, new = before.series[int(is_two)], after.series[0]
            dtype = "float32" if source.name in few_counts else old.dtype
            assert (new.shape, new.dtype, new.axes) == (old.shape, dtype, old.axes)
            if before.is_imagej and not before.is_ome:
                assert after.pages[0].resolution == pytest.approx(before.pages[0].resolution)
                for key in ("spacing", "unit", "Ranges", "LUTs", "Labels"):
                    np.testing.assert_equal(*(f.imagej_metadata.get(key) for f in (before, after)))
        old, new = read_header(source).metadata, read_header(result).metadata
        assert (new.scale, new.units, new.channels) == (
            pytest.approx(old.scale),
            old.units,
            old.channels,
        )


def shown(path):
    """The picture, without any of the project's own conversions."""
    if path.suffix == ".png":
        return imagecodecs.png_decode(path.read_bytes())
    if any(part in path.name for part in NOT_IN_PILLOW):
        return tifffile.imread(path)
    if "ycbcr-separate" in path.name and path.parent.name != "out":  # Pillow reads only its twin.
        path = path.with_name(path.name.replace("separate", "contig"))
    with Image.open(path) as picture:
        return np.array(picture if picture.mode.startswith("I") else picture.convert("RGBA"))


@pytest.mark.parametrize("folder", ["formats/png", "formats/tiff"])
def test_weight_zero_gives_the_same_picture(colorvtv, data_dir, folder):
    assert colorvtv("denoise --weight 0", data_dir / folder, "out").status == 0
    for source in (data_dir / folder).glob("*.*"):
        result = Path("out", source.name)
        tolerance = 1 if "ycbcr" in source.name or "jpeg" in source.name else 0
        np.testing.assert_allclose(
            shown(result) * 1.0, shown(source), atol=tolerance, err_msg=source.name
        )
        if source.suffix == ".png":
            with Image.open(source) as before, Image.open(result) as after:
                for key in ("gamma", "chromaticity", "dpi"):
                    assert after.info.get(key) == before.info.get(key)
