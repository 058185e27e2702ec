import re

import imageio.v3 as iio
import numpy as np

from napari_colorvtv import compare, demo
from napari_colorvtv.imaging import examples


def test_without_a_display_it_writes_a_picture_and_prints_the_psnr(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("QT_QPA_PLATFORM", "offscreen")
    monkeypatch.chdir(tmp_path)
    demo.main([])
    before, after = map(float, re.findall(r"([\d.]+) dB", capsys.readouterr().out))
    noisy, restored, gamma = np.hsplit(iio.imread("colorvtv-demo.png")[-512:], 3)
    sample = examples.tissue()
    np.testing.assert_array_equal(noisy, sample.image)
    assert round(compare(restored, sample.clean).psnr, 2) == after > before + 5
    assert gamma.std() > 10
