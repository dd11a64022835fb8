"""The tags of the PET Series, Isotope and Image modules (DICOM PS3.3 C.8.9).

"START" refers the values to the series' time, which is that of the scan's first event.
"""

import math
from datetime import datetime, timedelta
from typing import TYPE_CHECKING

from sinoflow.pipeline.formats.dicom.exam import Exam, PetFacts, Tracer
from sinoflow.pipeline.formats.nuclides import NUCLIDES

if TYPE_CHECKING:
    import pydicom

Tags = dict[str, object]


def decimal(value: float) -> str:
    """Return a number in at most the 16 characters of a decimal string."""
    return f"{value:.9g}"


def code(value: str, scheme: str, meaning: str) -> "pydicom.Dataset":
    """Return an item of a code sequence."""
    from pydicom import Dataset

    item = Dataset()
    item.CodeValue, item.CodingSchemeDesignator, item.CodeMeaning = value, scheme, meaning
    return item


def series_tags(facts: PetFacts, exam: Exam) -> Tags:
    """Return the tags that all images of a series share."""
    made = {
        "DECY": facts.half_life_s,
        "ATTN": facts.attenuation,
        "SCAT": facts.scatter,
        "DTIM": facts.lost_share is not None,
        "RAN": facts.randoms,
        "NORM": facts.normalisation,
        "DCAL": facts.normalisation,
    }
    tags: Tags = {"CorrectedImage": [name for name, done in made.items() if done]}
    if exam.gate_s is not None:
        tags |= {"SeriesType": ["GATED", "IMAGE"], "BeatRejectionFlag": None}
        tags |= {"NumberOfRRIntervals": 1, "NumberOfTimeSlots": len(exam.frames)}
    elif exam.frames:
        tags |= {"SeriesType": ["DYNAMIC", "IMAGE"], "NumberOfTimeSlices": len(exam.frames)}
    elif exam.has_beds:
        tags["SeriesType"] = ["WHOLE BODY", "IMAGE"]
    if (tracer := exam.tracer).weight_kg:
        tags["PatientWeight"] = decimal(tracer.weight_kg)
    if tracer.scanned_at:
        began = datetime.fromisoformat(tracer.scanned_at)
        tags |= _moment("Study", began) | _moment("Series", began)
    if facts.half_life_s:
        tags["DecayCorrection"] = "START"
    if facts.half_life_s or tracer.injected_bq:
        tags["RadiopharmaceuticalInformationSequence"] = [_isotope(facts, tracer)]
    return tags


def frame_tags(facts: PetFacts, exam: Exam, frame: int) -> Tags:
    """Return the tags of one frame's images, or of those of a static scan."""
    middle_s = facts.mean_time_s or facts.start_s + facts.duration_s / 2
    tags: Tags = {"ActualFrameDuration": min(round(1000 * facts.duration_s), 2**31 - 1) or None}
    if facts.half_life_s:
        tags["DecayFactor"] = decimal(facts.decay_factor)
        middle_s = facts.half_life_s * math.log2(facts.decay_factor)  # the activity had its mean
    tags["FrameReferenceTime"] = decimal(1000 * middle_s)
    if facts.lost_share is not None:
        tags["DeadTimeFactor"] = decimal(1 / (1 - facts.lost_share))
    if began := exam.tracer.scanned_at:
        tags |= _moment("Acquisition", datetime.fromisoformat(began) + timedelta(0, facts.start_s))
    if exam.gate_s is not None:
        tags["FrameTime"] = decimal(1000 * exam.gate_s)
        tags["TriggerTime"] = decimal(1000 * exam.gate_s * frame)
    return tags


def _moment(name: str, moment: datetime) -> Tags:
    return {f"{name}Date": f"{moment:%Y%m%d}", f"{name}Time": _time(moment)}


def _time(moment: datetime) -> str:
    return f"{moment:%H%M%S.%f}" if moment.microsecond else f"{moment:%H%M%S}"


def _isotope(facts: PetFacts, tracer: Tracer) -> "pydicom.Dataset":
    from pydicom import Dataset

    item = Dataset()
    item.RadionuclideCodeSequence = []
    if tracer.nuclide:
        from pydicom.sr.codedict import codes

        meaning = NUCLIDES[tracer.nuclide].meaning
        known = next(own for own in codes.CID4020.concepts.values() if own.meaning == meaning)
        item.RadionuclideCodeSequence = [code(known.value, known.scheme_designator, meaning)]
    if facts.half_life_s:
        item.RadionuclideHalfLife = decimal(facts.half_life_s)
        item.RadionuclidePositronFraction = decimal(facts.positron_fraction)
    if tracer.injected_bq:
        item.RadionuclideTotalDose = decimal(tracer.injected_bq)
    if tracer.injected_at:
        injected = datetime.fromisoformat(tracer.injected_at)
        item.RadiopharmaceuticalStartTime = _time(injected)
        item.RadiopharmaceuticalStartDateTime = f"{injected:%Y%m%d}{_time(injected)}"
    return item
