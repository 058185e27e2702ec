import socket

import numpy as np
import pytest
from napari.components import ViewerModel
from npe2 import PluginManifest

SAMPLES = PluginManifest.from_distribution("napari-colorvtv").contributions.sample_data


@pytest.mark.parametrize("key", [sample.key for sample in SAMPLES])
def test_sample_opens_offline_with_its_clean_reference(key, npe2pm, monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    with npe2pm.tmp_plugin(package="napari-colorvtv"):
        layers = ViewerModel().open_sample("napari-colorvtv", key)
    clean = [layer for layer in layers if layer.name.endswith("(clean)")]
    shown = [layer for layer in layers if layer.visible]
    assert shown == layers[-len(clean) :]
    for layer, reference in zip(shown, clean, strict=True):
        assert layer.data.shape == reference.data.shape
        assert not np.array_equal(layer.data, reference.data)
