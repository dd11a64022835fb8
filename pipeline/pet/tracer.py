"""The tracer of a scan, from [patient] and the CT, and the checks of its dose and its times."""

from contextlib import suppress
from datetime import datetime
from typing import TypeVar

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.exam import PetFacts, Tracer, time_of
from sinoflow.pipeline.formats.nuclides import NUCLIDES
from sinoflow.pipeline.formats.volumes import first_slice
from sinoflow.pipeline.pet.corrections.maps import WATER_PER_MM, Map
from sinoflow.pipeline.spec.patient import HEAVIEST_KG
from sinoflow.pipeline.spec.pet import Acquisition, PetScan

MOST_HALF_LIVES = 12  # from the injection to the scan, after which 1 part in 4,000 is left
LONGEST_LEAD_S = 1800  # by which a dynamic scan may start before the injection
CT_WAIT_S = 6 * 3600  # a CT that comes later after the injection is another exam's
MOST_FOUND = 1.2  # of the dose, in the image
PLAUSIBLE_SUVS = 0.01, 15  # the mean of all the body that the image holds
Scanned = TypeVar("Scanned", bound=Acquisition)


def with_nuclides(scan: PetScan) -> PetScan:
    """Return the spec with the half-lives and branching ratios of the nuclides that it names."""
    known = scan.normalisation and _decaying(scan.normalisation, scan.normalisation.nuclide)
    data = _decaying(scan.data, scan.patient.nuclide)
    return scan.model_copy(update={"data": data} | ({"normalisation": known} if known else {}))


def _decaying(table: Scanned, name: str | None) -> Scanned:
    if not name:
        return table
    update = {"half_life_s": table.half_life_s or NUCLIDES[name].half_life_s}
    if "positron_fraction" not in table.model_fields_set:
        update["positron_fraction"] = NUCLIDES[name].positron_fraction
    return table.model_copy(update=update)


def about_nuclide(scan: PetScan, files_half_life_s: float | None) -> list[str]:
    """Return warnings if the spec, as typed, or its files contradict the nuclide that it names."""
    if not (name := scan.patient.nuclide):
        return []
    nuclide, known = NUCLIDES[name], scan.normalisation
    found = [
        f"patient.nuclide: {name} has a half-life of {nuclide.half_life_s:g} s, but {who} "
        f"{half_life_s:g} s. {scan.data.half_life_s or nuclide.half_life_s:g} s is used. Check "
        "both."
        for who, half_life_s in (
            ("data.half_life_s is", scan.data.half_life_s),
            ("the files state", files_half_life_s),
        )
        if half_life_s and abs(half_life_s / nuclide.half_life_s - 1) > 0.01
    ]
    is_open = known and not (known.nuclide or "positron_fraction" in known.model_fields_set)
    if is_open and "positron_fraction" not in scan.data.model_fields_set:
        found.append(
            "normalisation.nuclide: each decay of the known source is taken to give a photon "
            f"pair, and {nuclide.positron_fraction:.1%} of those of {name} do. Name that source's "
            "nuclide, or set normalisation.positron_fraction."
        )
    return found


def tracer_of(scan: PetScan) -> tuple[Tracer, list[str]]:
    """Return the tracer of a spec that has its files' facts, and warnings of what is assumed."""
    patient, half_life_s, warnings = scan.patient, scan.data.half_life_s, []
    injected, scanned, weight_kg = patient.injected_at, patient.scanned_at, patient.weight_kg
    if injected and scanned and injected.tzinfo and scanned.tzinfo:
        scanned = scanned.astimezone(injected.tzinfo)
    elif injected and scanned and (injected.tzinfo or scanned.tzinfo):
        warnings.append(
            f"patient.injected_at: of {injected.isoformat()} and the scan's {scanned.isoformat()}, "
            "only one has a time zone. Both are taken to be in it. If they are not, the SUV is "
            "wrong: write the other with its own, as in 2026-03-02T09:30:00+01:00."
        )
    injected, scanned = (own and own.replace(tzinfo=None) for own in (injected, scanned))
    if patient.injected_mbq:
        ct_weight_kg, ct_time = _of_ct(scan) if not (weight_kg and scanned) else (None, None)
        weight_kg = weight_kg or ct_weight_kg
        if injected and not scanned:
            is_near = ct_time and 0 <= (ct_time - injected).total_seconds() < CT_WAIT_S
            scanned, event = (ct_time, "with the CT") if is_near else (injected, "at the injection")
            warnings.append(
                "patient.scanned_at: nothing says when the scan began, so it is taken to have "
                f"begun {event}, at {scanned:%Y-%m-%d %H:%M:%S}. If it began later, the SUV is "
                "too low. Set it."
            )
    needed = {
        "weight_kg": weight_kg,
        "injected_mbq": patient.injected_mbq,
        "injected_at": injected,
        "nuclide": half_life_s,
    }
    if patient.injected_mbq and (missing := [key for key, value in needed.items() if not value]):
        warnings.append(f"patient: there is no SUV without {' and '.join(missing)}. Set it there.")
    if injected and scanned and half_life_s and (fault := _fault(injected, scanned, half_life_s)):
        warnings.append(fault)
        injected = None
    dose_bq = patient.injected_mbq and 1e6 * patient.injected_mbq
    times = (own.isoformat() if own else None for own in (injected, scanned))
    return Tracer(patient.nuclide, weight_kg, dose_bq, *times), warnings


def _of_ct(scan: PetScan) -> tuple[float | None, datetime | None]:
    """Return the weight and the time in the CT's files. If those are bad, `mumap` says why."""
    weight_kg, time = None, None
    with suppress(InputError, ValueError):
        if first := scan.data.ct and first_slice(scan.data.ct):
            weight_kg = float(first.get("PatientWeight", 0))
            time = time_of(first)
    return weight_kg if weight_kg and 0 < weight_kg <= HEAVIEST_KG else None, time


def _fault(injected: datetime, scanned: datetime, half_life_s: float) -> str | None:
    """Return a warning if the two times cannot be those of one exam."""
    uptake_s = (scanned - injected).total_seconds()
    if (
        -min(LONGEST_LEAD_S, MOST_HALF_LIVES * half_life_s)
        <= uptake_s
        <= MOST_HALF_LIVES * half_life_s
    ):
        return None
    fault = f"{uptake_s / half_life_s:.3g} half-lives before" if uptake_s > 0 else "long after"
    return (
        f"patient.injected_at: {injected:%Y-%m-%d %H:%M:%S} is {fault} the scan, which began at "
        f"{scanned:%Y-%m-%d %H:%M:%S}. So there is no SUV. Check both dates, their time zones and "
        "the nuclide."
    )


def about_suv(image: Map, unit: str, mu: Map | None, tracer: Tracer, facts: PetFacts) -> list[str]:
    """Return a warning if an image with a dose can have no SUV, or only a wrong one."""
    if unit != "Bq/mL":
        return ["patient: there is no SUV, as the image's unit is relative. Give [normalisation]."]
    if not facts.attenuation and tracer.suv_per_bq_ml(facts.half_life_s):
        return ["patient: the SUV is too low, as attenuation is not corrected. Give data.ct."]
    if facts.duration_s and -(tracer.uptake_s or 0) > facts.start_s + facts.duration_s:
        return [
            f"patient.injected_at: {tracer.injected_at} is after the scan's end, so the SUV is "
            "wrong. Check it, and patient.scanned_at."
        ]
    return _about_dose(image, mu, tracer, facts.half_life_s)


def _about_dose(image: Map, mu: Map | None, tracer: Tracer, half_life_s: float | None) -> list[str]:
    """Return a warning if an image in Bq/mL cannot have come from the dose and the weight."""
    if not (left_bq := tracer.left_bq(half_life_s)) or not tracer.injected_bq:
        return []
    found_bq = float(image.values.sum(dtype=float)) * image.grid.voxel_mm3 / 1000
    dose = (
        f"patient.injected_mbq: of {tracer.injected_bq / 1e6:g} MBq, {left_bq / 1e6:.3g} are left "
        "at the scan"
    )
    too_little = "If it is in mCi multiply it by 37, and if in GBq by 1,000."
    if found_bq > MOST_FOUND * left_bq:
        return [
            f"{dose}, but the image holds {found_bq / 1e6:.3g} MBq. So the SUV is too high. Check "
            f"the dose's unit. {too_little} Then check the times and the normalisation."
        ]
    is_body = mu.on(image.grid) > WATER_PER_MM / 2 if mu else np.zeros(0, bool)
    if not (factor := tracer.suv_per_bq_ml(half_life_s)) or not is_body.any():
        return []
    suv = factor * float(image.values[is_body].mean(dtype=float))
    if PLAUSIBLE_SUVS[0] <= suv <= PLAUSIBLE_SUVS[1]:
        return []
    cure = too_little if suv > 1 else "If it is in kBq or µCi, convert it."
    return [
        f"{dose}, which makes the body's mean SUV {suv:.2g}, where about 1 is usual. Check the "
        f"dose's unit. {cure} Then check patient.weight_kg and the times."
    ]
