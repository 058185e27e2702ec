"""Small files in the formats of microscope makers."""

import gzip
import io
import struct

import numpy as np
import tifffile

PLANE = np.random.default_rng(0).integers(1, 200, (12, 16), np.uint8)
RED = np.full((8, 16, 3), (200, 20, 10), np.uint8)


def numbered(*shape, dtype=np.uint16):
    """Planes that all differ, and are not symmetric."""
    return (np.arange(np.prod(shape, dtype=int)).reshape(*shape, 1, 1) + PLANE).astype(dtype)


def czi_block(
    pixels, packed=None, compression=0, covers=None, pyramid=0, part=0, depths=(), **start
):
    """`pixels` are RGB or gray. `packed` takes their place, and has `depths` along further axes."""
    is_color = pixels.ndim == 3
    kind = {"uint8": 0, "uint16": 1}[pixels.dtype.name] + 3 * is_color
    (height, width), stored = covers or pixels.shape[:2], pixels.shape
    sizes = {"X": (width, stored[1]), "Y": (height, stored[0])}
    sizes |= {axis: (count, count) for axis, count in depths}
    dimensions = b"".join(
        struct.pack("<4siifi", axis.encode(), start.get(axis, 0), size, 0, kept)
        for axis in "XYZCTSM"
        for size, kept in [sizes.get(axis, (1, 1))]
    )

    def entry(position):
        head = struct.pack("<2siqiiB5xi", b"DV", kind, position, part, compression, pyramid, 7)
        return head + dimensions

    return entry, packed or (pixels[..., ::-1] if is_color else pixels).tobytes()


def write_czi(path, blocks, image="", instrument="", pixel=1e-7, part=0):
    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    scaling = "".join(f'<Distance Id="{x}"><Value>{pixel}</Value></Distance>' for x in "XYZ")
    xml = (
        f"<ImageDocument><Metadata><Information><Image>{image}</Image><Instrument>{instrument}"
        f"</Instrument></Information><Scaling><Items>{scaling}</Items></Scaling></Metadata>"
        "</ImageDocument>"
    ).encode()
    content, entries = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), b""
    for entry, data in blocks:
        entries += (own := entry(544 + len(content)))
        head = struct.pack("<iiq", 0, 0, len(data)) + own.ljust(240, b"\0")
        content += segment(b"ZISRAWSUBBLOCK", head + data)
    header = struct.pack("<ii8x32xiqqiq", 1, 0, part, 0 if part else 544 + len(content), 544, 0, 0)
    directory = segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", len(blocks)) + entries)
    path.write_bytes(
        segment(b"ZISRAWFILE", header.ljust(512, b"\0")) + content + directory * (not part)
    )
    return path


def _variant(name, value):
    """An entry of an ND2's metadata."""
    key = (name + "\0").encode("utf-16-le")
    if isinstance(value, dict):
        body = b"".join(_variant(*item) for item in value.items())
        kind, data = 11, struct.pack("<IQ", len(value), 14 + len(key) + len(body)) + body
        data += bytes(8 * len(value))
    elif isinstance(value, str):
        kind, data = 8, (value + "\0").encode("utf-16-le")
    else:
        kind, code = {bool: (1, "?"), int: (3, "I"), float: (6, "d")}[type(value)]
        data = struct.pack(f"<{code}", value)
    return bytes([kind, len(key) // 2]) + key + data


def write_nd2(path, frames, loops=(), planes=None, times=(), text="", **scope):
    """`frames` are YXC as stored, or None. `loops` are (T, R or Z, count), from the slowest."""
    height, width, samples = frames[0].shape
    planes = planes or [{"sDescription": f"c{n}"} for n in range(samples)]
    planes = [{"pFluorescentProbe": {"m_sName": ""}} | plane for plane in planes]
    picture = {"uiCount": len(planes), "sPlaneNew": {f"a{n}": x for n, x in enumerate(planes)}}
    scope = {"bCalibrated": True, "dCalibration": 0.1, "sPicturePlanes": picture} | scope
    bits, experiment = 8 * frames[0].itemsize, None
    for axis, count in reversed(loops):
        settings = {
            "uiCount": count,
            "dStart": 0.0,
            "dPeriod": 1e3,
            "dDuration": 0.0,
            "dZStep": 0.5,
        }
        if axis == "R":
            settings["Points"] = {f"i{n}": {"dPosName": f"B{n + 2}"} for n in range(count)}
        inner = {"ppNextLevelEx": {"": experiment}} if experiment else {}
        experiment = {"eType": {"T": 1, "R": 2, "Z": 4}[axis], "uLoopPars": settings} | inner
    attributes = {
        **{"uiWidth": width, "uiHeight": height, "uiWidthBytes": frames[0][0].nbytes},
        **{"uiComp": samples, "uiBpcInMemory": bits, "uiBpcSignificant": bits},
        "uiSequenceCount": len(frames),
    }
    chunks = {
        "ImageAttributesLV!": _variant("SLxImageAttributes", attributes),
        "ImageMetadataSeqLV|0!": _variant("SLxPictureMetadata", scope),
        "ImageMetadataLV!": experiment and _variant("SLxExperiment", experiment),
        "ImageTextInfoLV!": text and _variant("SLxImageTextInfo", {"TextInfoItem_5": text}),
        "CustomData|AcqTimesCache!": np.multiply(times, 1e3).tobytes(),
    }
    for number, frame in enumerate(frames):
        chunks[f"ImageDataSeq|{number}!"] = frame is not None and bytes(8) + frame.tobytes()

    def chunk(name, data):
        name = name.encode().ljust(4072 if "DataSeq" in name else 0, b"\0")
        return struct.pack("<IIQ", 0x0ABECEDA, len(name), len(data)) + name + data

    content, index = chunk("ND2 FILE SIGNATURE CHUNK NAME01!", b"Ver3.0".ljust(64, b"\0")), b""
    for name, data in chunks.items():
        if data:
            index += name.encode() + struct.pack("<QQ", len(content), len(data))
            content += chunk(name, data)
    index += b"ND2 CHUNK MAP SIGNATURE 0000001!" + struct.pack("<Q", len(content))
    path.write_bytes(content + chunk("ND2 FILEMAP SIGNATURE NAME 0001!", index))
    return path


def lif_image(name, pixels, axes, unit="m", planned=None, settings=""):
    """`pixels` may be a view with padding. R is a tile, L a wavelength, and S holds B, G and R."""
    numbers = {"X": 1, "Y": 2, "Z": 3, "T": 4, "L": 5, "R": 10}
    sizes, strides = (dict(zip(axes, x, strict=True)) for x in (pixels.shape, pixels.strides))
    split = "S" if "S" in axes else "C"
    channels = "".join(
        f'<ChannelDescription DataType="0" ChannelTag="{3 - n if split == "S" else 0}" '
        f'Resolution="{8 * pixels.itemsize}" LUTName="Red" BytesInc="{n * strides.get(split, 0)}"/>'
        for n in range(sizes.get(split, 1))
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{numbers[axis]}" NumberOfElements="{count}" Origin="5e-7" '
        f'Length="{(count - 1) * (2 if axis == "T" else 1e-7)}" '
        f'Unit="{"s" if axis == "T" else unit}" BytesInc="{strides[axis]}"/>'
        for axis, count in (sizes | (planned or {})).items()
        if axis in numbers
    )
    stored = pixels if pixels.flags.c_contiguous else pixels.base
    description = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    return name, f"<ImageDescription>{description}</ImageDescription>{settings}", stored.tobytes()


def write_lif(path, *images):
    elements, blocks = "", b""
    for number, (name, xml, data) in enumerate(images):
        elements += (
            f'<Element Name="{name}"><Data><Image>{xml}</Image></Data>'
            f'<Memory Size="{len(data)}" MemoryBlockID="m{number}"/></Element>'
        )
        key = f"m{number}".encode("utf-16-le")
        blocks += struct.pack("<IIBQBI", 112, 0, 42, len(data), 42, len(key) // 2) + key + data
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    ).encode("utf-16-le")
    path.write_bytes(struct.pack("<IIBI", 112, len(xml) + 5, 42, len(xml) // 2) + xml + blocks)
    return path


def _ini(sections):
    lines = (
        line
        for name, entries in sections.items()
        for line in (f"[{name}]", *(f"{key}={value}" for key, value in entries.items()))
    )
    return b"\xff\xfe" + "\r\n".join(lines).encode("utf-16-le")


def write_oib(path, planes, sizes, channels=(), beside=None, device=""):
    """`planes` are by their names, such as C001Z002. `sizes` are planned, from the fastest axis."""
    main = {"Axis Parameter Common": {"AxisOrder": "".join(sizes)}}
    main["Acquisition Parameters Common"] = {"Acquisition Device": f'"{device}"'}
    for number, (axis, count) in enumerate(sizes.items()):
        span = {"StartPosition": 0, "EndPosition": (count - 1) * 500}
        main[f"Axis {number} Parameters Common"] = {"AxisCode": axis, "MaxSize": count, **span}
        main[f"Axis {number} Parameters Common"]["PixUnit"] = "ms" if axis == "T" else "nm"
    main |= {f"Channel {n} Parameters": entries for n, entries in enumerate(channels, start=1)}
    files = {"a.oif": _ini(main)}
    for name, plane in planes.items():
        tifffile.imwrite(buffer := io.BytesIO(), plane, metadata=None)
        files[f"s_{name}.tif"] = buffer.getvalue()
        files |= {f"s_{name}.pty": _ini(beside(name))} if beside else {}
    info = {"MainFileName": "Stream0"} | {f"Stream{n}": name for n, name in enumerate(files)}
    streams = {f"Stream{n}": data for n, data in enumerate(files.values())}
    path.write_bytes(_compound(streams | {"OibInfo.txt": _ini({"OibSaveInfo": info})}))
    return path


def _compound(streams):
    """With the table of sectors last, and no stream small enough for the short sectors."""
    end, free, table, body = 0xFFFFFFFE, 0xFFFFFFFF, [], bytearray()

    def store(data):
        start, count = len(table), -(-len(data) // 512)
        table.extend([*range(start + 1, start + count), end])
        body.extend(data.ljust(512 * count, b"\0"))
        return start

    def entry(name, kind, right, child, start, size):
        key = (name + "\0").encode("utf-16-le")
        return struct.pack(
            "<64sHBBIII36xIQ", key, len(key), kind, 1, free, right, child, start, size
        )

    directory = entry("Root Entry", 5, free, 1, end, 0)
    for number, (name, data) in enumerate(streams.items(), start=1):
        right = number + 1 if number < len(streams) else free
        directory += entry(name, 2, right, free, store(data), len(data))
    first, count = store(directory), len(table) // 127 + 1
    places = [*range(len(table), len(table) + count), *[free] * (109 - count)]
    table += [0xFFFFFFFD] * count
    header = b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1" + struct.pack(
        "<16x5H6x9I109I", 62, 3, 0xFFFE, 9, 6, 0, count, first, 0, 0, end, 0, end, 0, *places
    )
    return header + body + np.array(table, "<u4").tobytes().ljust(512 * count, b"\xff")


def write_lsm(path, pixels, scan_type=0, **sizes):
    """One channel. `sizes` are such as DimensionM."""
    info = np.zeros((), np.dtype(tifffile.TIFF.CZ_LSMINFO))
    height, width = pixels.shape[-2:]
    entries = {f"Dimension{name}": 1 for name in ("Z", "Channels", "Time")} | sizes
    entries |= {"MagicNumber": 67127628, "StructureSize": info.nbytes, "ScanType": scan_type}
    entries |= {"DimensionX": width, "DimensionY": height, "VoxelSizeX": 1e-7, "VoxelSizeY": 1e-7}
    for name, value in entries.items():
        info[name] = value
    tags = [(34412, "B", info.nbytes, info.tobytes(), True)]
    with tifffile.TiffWriter(path) as file:
        for plane in pixels.reshape(-1, height, width):
            file.write(plane, metadata=None, extratags=tags)
            file.write(plane[::4, ::4], metadata=None, subfiletype=1)
            tags = []
    return path


def write_dv(path, pixels, order, byteorder="<"):
    """`pixels` have two channels and the axes of `order`. Time points are 3 s apart."""
    sizes = dict(zip(order + "YX", pixels.shape, strict=True))
    header, planes = bytearray(1024), np.prod(pixels.shape[:3])
    extended = np.zeros((*pixels.shape[:3], 40), f"{byteorder}f4")
    extended[..., 9] = 3 * np.indices(pixels.shape[:3])[order.index("T")]
    for offset, codes, *values in (
        (0, "4i", sizes["X"], sizes["Y"], planes, 6),
        (40, "3f", 0.1, 0.1, 0.3),
        (92, "ih", extended.nbytes, -16224),
        (128, "2h", 8, 32),
        (162, "h", 10003),
        (180, "2h", sizes["T"], ["CTZ", "TZC", "TCZ"].index(order)),
        (196, "3h", 2, 525, -50),
    ):
        struct.pack_into(byteorder + codes, header, offset, *values)
    path.write_bytes(header + extended.tobytes() + pixels.astype(f"{byteorder}u2").tobytes())
    return path


def write_mrc(path, pixels, voxel=2.5, is_stack=False):
    import mrcfile

    with mrcfile.new(path, pixels) as file:
        file.set_image_stack() if is_stack else file.set_volume()
        file.voxel_size = voxel
    return path


def write_ics(path, pixels, order, version=2, compression="uncompressed"):
    """`order` names the axes from the fastest. There are two channels."""
    lines = f"""ics_version {version}.0
        layout order bits {order}
        layout sizes 16 {" ".join(map(str, pixels.shape[::-1]))}
        representation compression {compression}
        representation byte_order {"2 1" if pixels.dtype.byteorder == ">" else "1 2"}
        parameter scale 1{" 0.2" * pixels.ndim}
        parameter units relative{" micrometers" * pixels.ndim}
        sensor type IncohConfMicr
        sensor s_params NumAperture 1.22
        sensor s_params LambdaEm 500 625
        sensor s_params PinholeRadius 0.25 0.25"""
    header = "\t\n" + "".join("\t".join(line.split()) + "\t\n" for line in lines.splitlines())
    data = gzip.compress(pixels.tobytes()) if compression == "gzip" else pixels.tobytes()
    if version == 1:
        path.with_suffix(".ids").write_bytes(data)
    path.write_bytes(header.encode() + (b"end\t\n" + data) * (version == 2))
    return path


def write_ims(path, pixels, attribute=lambda text: np.frombuffer(text.encode(), "S1"), codec=None):
    """`pixels` are TCZYX."""
    import h5py

    codec = codec or {"compression": "gzip"}

    def describe(group, **entries):
        for key, value in entries.items():
            group.attrs[key] = attribute(str(value))

    sizes = dict(zip("ZYX", pixels.shape[2:], strict=True))
    with h5py.File(path, "w") as file:
        for t, c in np.ndindex(pixels.shape[:2]):
            group = file.create_group(f"DataSet/ResolutionLevel 0/TimePoint {t}/Channel {c}")
            group.create_dataset("Data", data=np.pad(pixels[t, c], (0, 3)), **codec)
            describe(group, **{f"ImageSize{axis}": size for axis, size in sizes.items()})
            describe(file.require_group(f"DataSetInfo/Channel {c}"), Name=f"c{c}", Color="0 1.0 0")
            date = {f"TimePoint{t + 1}": f"2020-01-01 10:0{t}:00.000"}
            describe(file.require_group("DataSetInfo/TimeInfo"), **date)
        extents = {f"ExtMax{n}": 100 + 200 * sizes[axis] for n, axis in enumerate("XYZ")}
        starts = {f"ExtMin{n}": 100 for n in range(3)}
        describe(file.create_group("DataSetInfo/Image"), Unit="nm", **extents, **starts)
    return path
