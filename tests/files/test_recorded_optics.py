"""The optics that each format records."""

import numpy as np
import pytest
import tifffile

from napari_colorvtv.files import read_header, read_image, write_image
from napari_colorvtv.files.microscope import joined, objective_named, of_channel
from tests import vendor_makers as make
from tests.file_makers import ome_xml
from tests.vendor_makers import PLANE, czi_block, lif_image, numbered

BESIDE_TRANSMITTED = {"kind": "confocal", "wavelength": (520, 0), "excitation": (488, None)}


def optics(path):
    return read_header(path).metadata.optics


def elements(**texts):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in texts.items())


def test_a_czi_names_its_objective_and_its_laser(tmp_path):
    lasers = "".join(
        elements(LightSourceSettings=elements(Wavelength=nm)) for nm in (405, 488, 561)
    )
    shared = elements(
        AcquisitionMode="LaserScanningConfocalMicroscopy", LightSourcesSettings=lasers
    )
    lit = shared + elements(EmissionWavelength=520, ExcitationWavelength=495, PinholeSizeAiry=0.7)
    channels = elements(Channel=lit) + elements(Channel=shared + elements(ContrastMethod="DIC"))
    image = elements(
        ObjectiveSettings='<ObjectiveRef Id="b"/>', Dimensions=elements(Channels=channels)
    )
    objectives = "".join(
        f'<Objective Id="{name}">{elements(LensNA=na, Immersion=medium)}</Objective>'
        for name, na, medium in (("a", 1.4, "Oil"), ("b", 0.8, "Air"))
    )
    blocks = [czi_block(PLANE, C=number) for number in (0, 1)]
    path = make.write_czi(tmp_path / "a.czi", blocks, image, elements(Objectives=objectives))
    assert optics(path) == BESIDE_TRANSMITTED | {"na": 0.8, "immersion": 1, "pinhole": (0.7, None)}


def test_an_nd2_has_a_kind_and_a_pinhole_for_each_channel(tmp_path):
    def plane(mask):
        spectra = {
            f"m_{name}Spectrum": {"pPoint": {"Point0": {"dWavelength": nm}}}
            for name, nm in (("Emission", 520.0), ("Excitation", 488.0))
        }
        return {"uiModalityMask": mask, "pFluorescentProbe": spectra, "dPinholeDiameter": 31.72}

    scope = {"dObjectiveNA": 1.2, "dObjectiveMag": 60.0, "dRefractIndex1": 1.333}
    frames, path = [np.dstack([PLANE] * 2)], tmp_path / "a.nd2"
    make.write_nd2(path, frames, planes=[plane(0x201), plane(0x1000201)], **scope)
    assert optics(path) == BESIDE_TRANSMITTED | {
        "na": 1.2,
        "immersion": 1.333,
        "pinhole": (1, None),
    }
    make.write_nd2(path, frames, planes=[plane(0x201), plane(0x101)], **scope)
    each = [of_channel(optics(path), index) for index in (0, 1)]
    assert [own["kind"] for own in each] == ["confocal", "widefield"]
    assert joined(each, 1) == optics(path)
    line = " Line:1; ExW:{}; Power:  5.0; {}\r\n"
    text = f"Plane #1:\r\n{line.format(470, 'On')}Plane #2:\r\n{line.format(405, 'Off')}"
    make.write_nd2(path, frames, planes=[plane(0x201)] * 2, text=text, **scope)
    assert optics(path)["excitation"] == (470, 488)


def test_a_lif_has_them_for_each_step_of_a_sequence(tmp_path):
    def setting(body, entries=""):
        return f"<ATLConfocalSettingDefinition {entries}>{body}</ATLConfocalSettingDefinition>"

    lines = '<LaserLineSetting LaserLine="488" IntensityDev="5"/>'
    lines += '<LaserLineSetting LaserLine="496" IntensityDev="0"/>'
    steps = setting(lines + '<Detector Channel="2" IsActive="1"/><Detector Channel="1"/>')
    steps += setting(lines + '<Detector Channel="100" IsActive="1" ScanType="TLD"/>')
    main = setting(
        '<Spectro><MultiBand Channel="2" LeftWorld="500" RightWorld="540" DyeName="Leica/GFP"/>'
        '</Spectro><PreLambdaSpectro><MultiBand Channel="2"/></PreLambdaSpectro>',
        'NumericalAperture="1.2" Immersion="WATER" PinholeAiry="1" '
        'EmissionWavelengthForPinholeAiryCalculation="572"',
    )
    settings = elements(Attachment=main + elements(LDM_Block_Sequential_List=steps))
    path = make.write_lif(tmp_path / "a.lif", lif_image("a", numbered(2), "CYX", settings=settings))
    assert optics(path) == BESIDE_TRANSMITTED | {
        "na": 1.2,
        "immersion": 1.333,
        "pinhole": (1.1, None),
    }
    assert [channel.name for channel in read_header(path).metadata.channels] == ["GFP", None]


def test_an_oib_has_its_immersion_in_the_objectives_name(tmp_path):
    lit = {"Confocal": "ON", "BF Name": "BA500-540", "ExcitationWavelength": 488}
    channels = lit, lit | {"LightType": "Transmitted Light"}
    common = {"Acquisition Parameters Common": {"ObjectiveLens Name": "UPLSAPO  60X W  NA:1.20"}}
    planes, sizes = {"C001": PLANE, "C002": PLANE}, {"X": 16, "Y": 12, "C": 2}
    path = make.write_oib(tmp_path / "a.oib", planes, sizes, channels, lambda name: common)
    assert optics(path) == BESIDE_TRANSMITTED | {"na": 1.2, "immersion": 1.333}


def test_an_older_lif_has_its_objective_among_its_records(tmp_path):
    lens = {"NumericalAperture": 1.3, "Objective": "HCX PL APO CS 63.0x1.30 GLYC 21°C UV"}
    records = '<ScannerSettingRecord Identifier="dblPinhole" Variant="1E-04"/>' + "".join(
        f'<FilterSettingRecord Attribute="{key}" Variant="{value}"/>' for key, value in lens.items()
    )
    image = lif_image("a", PLANE, "YX", settings=elements(Attachment=records))
    found = optics(make.write_lif(tmp_path / "a.lif", image))
    assert found == {"na": 1.3, "immersion": 1.47, "kind": "confocal"}


@pytest.mark.parametrize(("device", "pinhole"), [("FV1000", (0.882,)), ("FV9", None)])
def test_an_oib_gives_its_pinhole_if_its_model_is_known(tmp_path, device, pinhole):
    # A square of 100 µm has the area of a circle of 0.738 µm in the specimen. Airy's has 0.838.
    common = {"PinholeDiameter": 100_000, "Magnification": 40.0, "ObjectiveLens NAValue": 0.75}
    channels, beside = (
        [{"Confocal": "ON", "BF Name": "BA505-525"}],
        {"Acquisition Parameters Common": common},
    )
    path = make.write_oib(
        tmp_path / "a.oib", {"C001": PLANE}, {"X": 16, "Y": 12}, channels, lambda _: beside, device
    )
    assert optics(path).get("pinhole") == pinhole


def test_the_pinhole_of_a_public_lsm_is_the_usual_one_airy_unit(data_dir):
    assert optics(data_dir / "vendor/test.lsm")["pinhole"] == pytest.approx((1,), abs=0.02)


@pytest.mark.parametrize(
    ("model", "size", "pinhole"),
    [
        ("LSM 510 META", 'PinholeSize="190.1"', (2,)),
        ("LSM 780, AxioObserver", 'PinholeSize="0.0241" PinholeSizeUnit="mm"', (0.5,)),
        ("LSM 7100", 'PinholeSize="50"', None),
    ],
)
def test_ome_xml_gives_the_pinhole_if_it_names_a_known_model(tmp_path, model, size, pinhole):
    body = (
        f'<Instrument><Microscope Model="{model}"/><Objective LensNA="1.4" '
        'NominalMagnification="63"/></Instrument><Image><Pixels Type="uint8" '
        'DimensionOrder="XYCZT" SizeX="16" SizeY="12" SizeC="1" SizeZ="1" SizeT="1"><Channel '
        f'AcquisitionMode="LaserScanningConfocalMicroscopy" EmissionWavelength="520" {size}/>'
        "<TiffData/></Pixels></Image>"
    )
    tifffile.imwrite(path := tmp_path / "a.tif", PLANE, description=ome_xml(0, body), metadata=None)
    write_image(copy := tmp_path / "b.ome.tif", read_image(path))
    assert optics(path).get("pinhole") == optics(copy).get("pinhole") == pinhole


@pytest.mark.parametrize(("laser", "kind"), [(488, "confocal"), (920, "two-photon")])
def test_in_ome_xml_the_laser_comes_before_the_dyes_peak(tmp_path, laser, kind):
    mode = 'AcquisitionMode="LaserScanningConfocalMicroscopy" EmissionWavelength="520"'
    body = (
        f'<Instrument><Laser ID="l" Wavelength="{laser}"/></Instrument><Image><Pixels '
        'Type="uint16" DimensionOrder="XYCZT" SizeX="16" SizeY="12" SizeC="2" SizeZ="1" SizeT="1">'
        f'<Channel {mode} ExcitationWavelength="495"><LightSourceSettings ID="l"/></Channel>'
        f'<Channel {mode} IlluminationType="Transmitted"/><TiffData/></Pixels></Image>'
    )
    tifffile.imwrite(
        path := tmp_path / "a.tif", numbered(2), description=ome_xml(0, body), metadata=None
    )
    assert optics(path) == BESIDE_TRANSMITTED | {"kind": kind, "excitation": (laser, None)}


@pytest.mark.parametrize(
    ("name", "na", "immersion"),
    [
        ("EC Plan-Neofluar 40x/1.30 Oil DIC M27", 1.3, 1.515),
        ("Plan-Apochromat 20x/0.8 M27", 0.8, 1),
        ("W N-Achroplan 40x/0.75", 0.75, 1.333),
        ("LD LCI Plan-Apochromat 25x/0.8 Imm Korr DIC", 0.8, None),
        ("UPLSAPO  60X O  NA:1.35", 1.35, 1.515),
        ("UPLSAPO 60XS2 NA:1.30", 1.3, 1.406),
        ("XLUMPLFL 20XW NA:0.95", 0.95, 1.333),
        ("UPLSAPO 20X NA:0.75", 0.75, 1),
        ("Plan Apo 100x/1.35", 1.35, None),
    ],
)
def test_an_objectives_name_gives_its_aperture_and_immersion(name, na, immersion):
    assert objective_named(name) == (na, immersion)
