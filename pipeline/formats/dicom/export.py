"""An image as a DICOM series of CT or PET slices."""

from collections.abc import Sequence
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats.dicom.codes import GANTRY, POSTURE, RECUMBENT
from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts
from sinoflow.pipeline.formats.dicom.pet_tags import code, decimal, frame_tags, series_tags
from sinoflow.pipeline.formats.dicom.series import LPS_TO_RAS
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Voxels, blocks_of, slices_of
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.position import Position

if TYPE_CHECKING:
    import pydicom

MOST_IMAGES = 65_535  # of a PET series, whose ImageIndex has 16 bits
# The standard wants these present even when nothing is known.
_BLANK = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "ReferringPhysicianName",
    "StudyID", "AccessionNumber", "PositionReferenceIndicator", "Laterality",
)  # fmt: skip
_BLANK_PET = (
    "AcquisitionDate", "AcquisitionTime", "ActualFrameDuration", "CollimatorType",
    "CorrectedImage", "RadiopharmaceuticalInformationSequence",
)  # fmt: skip


def write_dicom(
    folder: Path,
    frames: Sequence[Voxels],
    grid: Grid,
    unit: str,
    modality: str,
    water_per_mm: float,
    facts: PetFacts | None = None,
    origin: Origin | None = None,
    position: Position = "HFS",
    exam: Exam | None = None,
) -> None:
    """Write axial slices as viewers expect them, in 16 bits with one rescale slope for each frame.

    The (z, y, x) frames and their grid are in the patient's RAS frame.
    """
    from pydicom.uid import generate_uid

    scale, shift = (1000 / water_per_mm, -1000.0) if unit == "1/mm" else (1.0, 0.0)
    slopes, exam = [_slope(image, scale, shift) for image in frames], exam or Exam()
    item = _series(grid, unit, modality)
    item.update({"PatientPosition": position} if modality == "ct" else _coded(position))
    if facts:
        item.update(series_tags(facts, exam))
    texts = [*exam.identity.values(), origin.scan if origin else ""]
    if not "".join(texts).isascii():
        item.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    item.update(exam.identity)
    if origin:
        item.SoftwareVersions, item.ImageComments = origin.release, str(origin)
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("slice-*.dcm"):
        stale.unlink()
    to_lps = LPS_TO_RAS @ np.array(exam.to_reference or np.eye(4))
    if exam.to_reference:
        item.ImageOrientationPatient = [f"{v + 0:.8f}" for v in -to_lps[:3, :2].T.ravel()]
    # DICOM's x and y run to the left and the back, so the last voxel of each comes first.
    corner_mm = grid.axis_mm(0)[-1], grid.axis_mm(1)[-1]
    for frame, (image, slope) in enumerate(zip(frames, slopes, strict=True)):
        item.RescaleSlope, item.RescaleIntercept = slope, 0
        if facts:
            item.update(frame_tags(exam.frames[frame] if exam.frames else facts, exam, frame))
        planes = zip(grid.axis_mm(2), slices_of(image), strict=True)
        for number, (z_mm, plane) in enumerate(planes, frame * grid.size[2] + 1):
            values = plane[::-1, ::-1].astype(float) * scale + shift
            item.SOPInstanceUID = item.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
            item.InstanceNumber = number
            if modality == "pet":
                item.ImageIndex = number
            place_mm = to_lps[:3] @ [*corner_mm, z_mm, 1]
            item.ImagePositionPatient = list(map(decimal, place_mm))
            item.SliceLocation = decimal(place_mm @ to_lps[:3, 2])
            stored = np.rint(values / float(slope)).astype("<i2")
            item.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
            item.save_as(folder / f"slice-{number:05}.dcm", enforce_file_format=True)


def _slope(image: Voxels, scale: float, shift: float) -> str:
    extremes = np.array([(block.min(), block.max()) for _, block in blocks_of(image)], float)
    peak = float(abs(extremes * scale + shift).max())
    if not np.isfinite(peak):
        raise ValueError("DICOM cannot hold values that are not finite")
    return decimal(peak / 32760 or 1)


def _coded(position: Position) -> dict[str, object]:
    """Return a position as a PET image must give it, in place of PatientPosition (C.7.3.1)."""

    def item(concept: tuple[str, str, str]) -> "pydicom.Dataset":
        return code(concept[0], "SCT", concept[2])

    lying = item(RECUMBENT)
    lying.PatientOrientationModifierCodeSequence = [item(POSTURE[position[2:]])]
    gantry = [item(GANTRY[position[:2]])] if position[:2] in GANTRY else []
    return {
        "PatientOrientationCodeSequence": [lying],
        "PatientGantryRelationshipCodeSequence": gantry,
    }


def _series(grid: Grid, unit: str, modality: str) -> "pydicom.Dataset":
    from pydicom import Dataset, FileMetaDataset, uid

    item = Dataset()
    item.file_meta = FileMetaDataset()
    item.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    now = datetime.now()
    tags: dict[str, object] = dict.fromkeys(_BLANK)
    for name in "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID":
        tags[name] = uid.generate_uid(None)
    for name in "Study", "Series":
        tags |= {f"{name}Date": f"{now:%Y%m%d}", f"{name}Time": f"{now:%H%M%S}"}
    tags |= {
        "Manufacturer": "sinoflow",
        "SeriesNumber": 1,
        "SeriesDescription": "sinoflow reconstruction",
        "ImageOrientationPatient": [1, 0, 0, 0, 1, 0],
        "PixelSpacing": [decimal(grid.voxel_mm[1]), decimal(grid.voxel_mm[0])],
        "SliceThickness": decimal(grid.voxel_mm[2]),
    }
    if modality == "ct":
        tags |= dict.fromkeys(("KVP", "AcquisitionNumber")) | {
            "SOPClassUID": uid.CTImageStorage,
            "Modality": "CT",
            "ImageType": ["DERIVED", "PRIMARY", "AXIAL"],
            "RescaleType": "US" if unit == "relative" else "HU",
        }
    else:
        tags |= dict.fromkeys(_BLANK_PET) | {
            "SOPClassUID": uid.PositronEmissionTomographyImageStorage,
            "Modality": "PT",
            "ImageType": ["DERIVED", "PRIMARY"],
            "SeriesType": ["STATIC", "IMAGE"],
            "Units": "BQML" if unit == "Bq/mL" else "PROPCNTS",
            "CountsSource": "EMISSION",
            "DecayCorrection": "NONE",
            "FrameReferenceTime": 0,
            "NumberOfSlices": grid.size[2],
        }
    item.update(tags)
    return item
