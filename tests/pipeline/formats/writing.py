"""Writes scanners' files, with each format's own library where it has one."""

import numpy as np
import pydicom
import tifffile
from aaf2.cfb import CompoundFileBinary

from tests.lopsided import CHANNELS, FLAT, ROWS

PCA = f"""[General]
Version=2.6
[CalibValue]
NumberImages=18
[Geometry]
FDD=300.000
FOD=150.000
VoxelSizeX=1.0
VoxelSizeY=1.0
cx=23.5
cy=17.5
Tilt=0.000
[CT]
NumberImages=60
RotationSector=360.0
[Image]
DimX={CHANNELS}
DimY={ROWS}
FreeRay={FLAT}
[Detector]
PixelsizeX=0.5
Binning=2
"""


def save_pictures(folder, pattern, frames, first=1):
    for number, frame in enumerate(frames, first):
        tifffile.imwrite(folder / pattern.format(number), frame)


def save_txrm(path, frames, angles_deg, flat, **streams):
    """A Zeiss scan with the streams that dxchange reads. Further ones are named with __ for /."""
    count = len(frames)
    content = {
        "ImageInfo/NoOfImages": np.uint32(count),
        "ImageInfo/ImageHeight": np.uint32(frames.shape[1]),
        "ImageInfo/ImageWidth": np.uint32(frames.shape[2]),
        "ImageInfo/DataType": np.uint32(5),
        "ImageInfo/PixelSize": np.float32(1000),
        "ImageInfo/XrayGeometry": np.int32(1),
        "ImageInfo/Angles": np.float32(angles_deg),
        "ImageInfo/StoRADistance": np.full(count, -150, "f4"),
        "ImageInfo/DtoRADistance": np.full(count, 150, "f4"),
        "ReferenceData/DataType": np.uint32(10),
        "ReferenceData/Image": np.float32(flat),
        **{f"ImageData{n // 100 + 1}/Image{n + 1}": frame for n, frame in enumerate(frames)},
        **{name.replace("__", "/").replace("_", "-"): value for name, value in streams.items()},
    }
    with path.open("wb+") as stream:
        container = CompoundFileBinary(stream, "wb+")
        for name, value in content.items():
            container.makedirs("/" + name.partition("/")[0])
            container.open(f"/{name}", "w").write(value.tobytes())
        container.close()


def rtk_text(views, **shared):
    def entries(values):
        return "".join(f"  <{name}>{value:.10g}</{name}>\n" for name, value in values.items())

    listed = "".join(f"<Projection>\n{entries(view)}</Projection>\n" for view in views)
    start = '<?xml version="1.0"?>\n<!DOCTYPE RTKGEOMETRY>\n<RTKThreeDCircularGeometry version="3">'
    return f"{start}\n{entries(shared)}{listed}</RTKThreeDCircularGeometry>\n"


def metaimage_text(shape, pitch_mm, first_mm, data="LOCAL"):
    return (
        "ObjectType = Image\nNDims = 3\nBinaryData = True\n"
        f"Offset = {first_mm[0]} {first_mm[1]} 0\n"
        f"ElementSpacing = {pitch_mm} {pitch_mm} 1\nDimSize = {shape[2]} {shape[1]} {shape[0]}\n"
        f"ElementType = MET_FLOAT\nElementDataFile = {data}\n"
    )


def ctpd_tags(item, reals):
    for tag, value in reals.items():
        item.add_new(tag, "FL", np.asarray(value, float).tolist())
    return item


def ctpd_file(stored, slope, reals, **attributes):
    """A DICOM-CT-PD file of one or many (row, channel) frames, which lie channel by channel."""
    item = pydicom.Dataset()
    item.SOPClassUID, item.SeriesInstanceUID = pydicom.uid.RawDataStorage, "1.2"
    item.set_pixel_data(np.ascontiguousarray(np.swapaxes(stored, -1, -2)), "MONOCHROME2", 16)
    item.update({"RescaleSlope": slope, "RescaleIntercept": -1, **attributes})
    item.add_new(0x70291010, "US", stored.shape[-2])
    item.add_new(0x70291011, "US", stored.shape[-1])
    item.add_new(0x70411001, "DS", "0.0192")
    return ctpd_tags(item, reals)


def save_ct_series(folder, hu_kji, affine, position, is_signed=True):
    """Slices of the CT image in pydicom's test data, with our values and an affine to RAS mm."""
    folder.mkdir(exist_ok=True)
    lps, paths = np.diag([-1, -1, 1, 1]) @ affine, []
    steps_mm = np.linalg.norm(lps[:3, :3], axis=0)
    for index, hu in enumerate(hu_kji):
        item = pydicom.dcmread(pydicom.data.get_testdata_file("CT_small.dcm", download=False))
        item.remove_private_tags()
        stored = hu.astype(np.int16) if is_signed else (hu + 1024).astype(np.uint16)
        del item.PixelPaddingValue
        item.set_pixel_data(np.ascontiguousarray(stored), "MONOCHROME2", 16 if is_signed else 12)
        item.RescaleIntercept, item.InstanceNumber = 0 if is_signed else -1024, index + 1
        item.ImageOrientationPatient = (lps[:3, :2] / steps_mm[:2]).T.ravel().round(6).tolist()
        item.ImagePositionPatient = (lps[:3] @ [0, 0, index, 1]).round(4).tolist()
        item.PixelSpacing, item.PatientPosition = steps_mm[1::-1].round(6).tolist(), position
        paths.append(folder / f"{index}.dcm")
        item.save_as(paths[-1], enforce_file_format=True)
    return paths
