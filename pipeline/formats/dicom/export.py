"""An image as a DICOM series of CT or PET slices."""

import math
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from sinoflow.pipeline.formats.dicom.codes import GANTRY, POSTURE, RECUMBENT
from sinoflow.pipeline.formats.origin import Origin
from sinoflow.pipeline.formats.volume import Voxels, blocks_of, slices_of
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.position import Position

if TYPE_CHECKING:
    import pydicom

# The standard wants these present even when nothing is known.
_BLANK = (
    "PatientName", "PatientID", "PatientBirthDate", "PatientSex", "ReferringPhysicianName",
    "StudyID", "AccessionNumber", "PositionReferenceIndicator", "Laterality",
)  # fmt: skip
_BLANK_PET = (
    "AcquisitionDate", "AcquisitionTime", "ActualFrameDuration", "CollimatorType",
    "CorrectedImage", "RadiopharmaceuticalInformationSequence",
)  # fmt: skip


@dataclass(frozen=True)
class PetFacts:
    """The corrections that a PET image has had, and the time window that it was made from."""

    attenuation: bool
    scatter: bool
    randoms: bool
    normalisation: bool
    start_s: float  # after the file's first event
    duration_s: float  # without pauses
    half_life_s: float | None
    decay_factor: float  # the activity at the first event over its mean in the window
    positron_fraction: float
    mean_time_s: float | None = None  # of a scan with pauses: the middle of the counted time


def write_dicom(
    folder: Path,
    image_zyx: Voxels,
    grid: Grid,
    unit: str,
    modality: str,
    water_per_mm: float,
    facts: PetFacts | None = None,
    origin: Origin | None = None,
    position: Position = "HFS",
) -> None:
    """Write axial slices as viewers expect them, in 16 bits with one rescale slope for all.

    The image and its grid are in the patient's RAS frame.
    """
    from pydicom.uid import generate_uid

    scale, shift = (1000 / water_per_mm, -1000.0) if unit == "1/mm" else (1.0, 0.0)
    extremes = np.array([(block.min(), block.max()) for _, block in blocks_of(image_zyx)], float)
    peak = float(abs(extremes * scale + shift).max())
    if not np.isfinite(peak):
        raise ValueError("DICOM cannot hold values that are not finite")
    slope = _decimal(peak / 32760 or 1)
    item = _series(grid, unit, modality)
    item.update({"PatientPosition": position} if modality == "ct" else _coded(position))
    if facts:
        item.update(_pet_tags(facts))
    if origin:
        item.SoftwareVersions, item.ImageComments = origin.release, str(origin)
        if not origin.scan.isascii():
            item.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    item.RescaleSlope, item.RescaleIntercept = slope, 0
    folder.mkdir(exist_ok=True)
    for stale in folder.glob("slice-*.dcm"):
        stale.unlink()
    # DICOM's x and y run to the left and the back, so the last voxel of each comes first.
    corner_mm = -grid.axis_mm(0)[-1], -grid.axis_mm(1)[-1]
    for index, (z_mm, plane) in enumerate(zip(grid.axis_mm(2), slices_of(image_zyx), strict=True)):
        values = plane[::-1, ::-1].astype(float) * scale + shift
        item.SOPInstanceUID = item.file_meta.MediaStorageSOPInstanceUID = generate_uid(None)
        item.InstanceNumber = index + 1
        if modality == "pet":
            item.ImageIndex = index + 1
        item.ImagePositionPatient = [_decimal(value) for value in (*corner_mm, z_mm)]
        item.SliceLocation = _decimal(z_mm)
        stored = np.rint(values / float(slope)).astype("<i2")
        item.set_pixel_data(stored, "MONOCHROME2", 16, generate_instance_uid=False)
        item.save_as(folder / f"slice-{index + 1:05}.dcm", enforce_file_format=True)


def _decimal(value: float) -> str:
    return f"{value:.9g}"  # at most the 16 characters of a decimal string


def _coded(position: Position) -> dict[str, object]:
    """Return a position as a PET image must give it, in place of PatientPosition (C.7.3.1)."""
    from pydicom import Dataset

    def item(concept: tuple[str, str, str]) -> Dataset:
        code = Dataset()
        code.CodeValue, code.CodingSchemeDesignator, code.CodeMeaning = (
            concept[0],
            "SCT",
            concept[2],
        )
        return code

    lying = item(RECUMBENT)
    lying.PatientOrientationModifierCodeSequence = [item(POSTURE[position[2:]])]
    gantry = [item(GANTRY[position[:2]])] if position[:2] in GANTRY else []
    return {
        "PatientOrientationCodeSequence": [lying],
        "PatientGantryRelationshipCodeSequence": gantry,
    }


def _pet_tags(facts: PetFacts) -> dict[str, object]:
    """Return the tags of the PET Series, Isotope and Image modules (DICOM PS3.3 C.8.9).

    "START" refers the values to the start of the acquisition, which is the file's first event.
    """
    from pydicom import Dataset

    made = {
        "DECY": facts.half_life_s,
        "ATTN": facts.attenuation,
        "SCAT": facts.scatter,
        "RAN": facts.randoms,
        "NORM": facts.normalisation,
        "DCAL": facts.normalisation,
    }
    middle_s = facts.mean_time_s or facts.start_s + facts.duration_s / 2
    tags: dict[str, object] = {
        "CorrectedImage": [name for name, done in made.items() if done],
        "ActualFrameDuration": min(round(1000 * facts.duration_s), 2**31 - 1) or None,
        "FrameReferenceTime": _decimal(1000 * middle_s),
    }
    if not facts.half_life_s:
        return tags
    isotope = Dataset()
    isotope.RadionuclideCodeSequence = []
    isotope.RadionuclideHalfLife = _decimal(facts.half_life_s)
    isotope.RadionuclidePositronFraction = _decimal(facts.positron_fraction)
    return tags | {
        "DecayCorrection": "START",
        "DecayFactor": _decimal(facts.decay_factor),
        # The moment at which the activity had its mean over the window.
        "FrameReferenceTime": _decimal(1000 * facts.half_life_s * math.log2(facts.decay_factor)),
        "RadiopharmaceuticalInformationSequence": [isotope],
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
        "PixelSpacing": [_decimal(grid.voxel_mm[1]), _decimal(grid.voxel_mm[0])],
        "SliceThickness": _decimal(grid.voxel_mm[2]),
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
