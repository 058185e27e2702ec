import subprocess
import sys

import numpy as np
import tifffile

import napari_colorvtv as cv
from napari_colorvtv.widgets.restore.by_method import OpponentWidget, TGVWidget
from napari_colorvtv.widgets.restore.by_task import DenoiseWidget


def test_a_saved_recipe_gives_the_identical_image_from_the_command(
    viewer, dock, finish, qtbot, noisy, tmp_path
):
    stack = np.stack([np.moveaxis(noisy, 2, 0)[:2, :24, :32]] * 4).astype(np.uint16) * 9
    tifffile.imwrite(tmp_path / "in.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    viewer.add_image(stack, channel_axis=1, scale=(2.5, 1, 1))
    mask = viewer.add_labels((stack[0, 0] > 1700).astype(int))
    widget = dock(OpponentWidget)
    widget.mask.menu.value = mask
    widget.fields["denoise_known"].value = True
    widget.fields["method"].fields["beta"].text.value = "0.4"
    widget.fields["strength"].slider.value += 30
    widget.run()
    widget.save_recipe(tmp_path / "recipe.toml")
    finish(widget)
    qtbot.waitUntil((tmp_path / "recipe.toml").exists)
    command = [sys.executable, "-m", "napari_colorvtv", "run", "recipe.toml", "in.tif", "out.tif"]
    subprocess.run(command, cwd=tmp_path, check=True)
    from_widget = np.stack([layer.data for layer in viewer.layers[-2:]], axis=1)
    assert (from_widget != stack).mean() > 0.5
    np.testing.assert_array_equal(tifffile.imread(tmp_path / "out.tif"), from_widget)


def test_a_result_carries_the_recipe_that_makes_it_again(viewer, dock, finish, noisy, tmp_path):
    viewer.add_image(noisy, name="cells")
    widget = dock(DenoiseWidget)
    widget.run()
    finish(widget)
    first = viewer.layers[-1]
    record = first.metadata["colorvtv"]
    assert (record["version"], record["source"]) == (cv.__version__, ["cells"])
    resolved = cv.Recipe.from_toml(record["recipe"])
    assert isinstance(resolved.noise, cv.NoiseModel)
    resolved.save(tmp_path / "resolved.toml")
    assert widget.load_recipe(tmp_path / "resolved.toml") is widget
    assert widget.request().recipe() == resolved
    widget.run()
    finish(widget)
    np.testing.assert_array_equal(viewer.layers[-1].data, first.data)
    widget.reset()
    assert widget.request().recipe() == cv.Recipe(method=cv.Automatic(), axes="YXS", spacing=(1, 1))


def test_a_recipe_opens_in_the_widget_that_it_belongs_to(viewer, dock, noisy, tmp_path):
    viewer.add_image(noisy)
    settings = {"bounds": (0, None), "dtype": "int32", "fidelity": cv.Impulse(0.8), "tol": 1e-5}
    settings |= {"psf": np.eye(3), "mask": noisy[..., 0] > 200, "denoise_known": True}
    recipe = cv.Recipe("deblur", cv.TGV(balance=0.3), axes="YXS", spacing=(1, 1), **settings)
    recipe.save(tmp_path / "recipe.toml")
    opened = dock(DenoiseWidget).load_recipe(tmp_path / "recipe.toml")
    assert isinstance(opened, TGVWidget)
    assert opened.request().recipe() == recipe
