import numpy as np

from napari_colorvtv import compare, demo, gamma_map


def test_demo_shows_the_sample_its_restoration_and_the_map(viewer, npe2pm, qtbot):
    with npe2pm.tmp_plugin(package="napari-colorvtv"):
        demo.present(viewer)
        qtbot.waitUntil(lambda: viewer.canvas.grid.enabled, timeout=180_000)
    clean, noisy, restored, gamma = (layer.data for layer in viewer.layers)
    assert compare(restored, clean).psnr > compare(noisy, clean).psnr + 5
    np.testing.assert_array_equal(gamma, gamma_map(restored))
