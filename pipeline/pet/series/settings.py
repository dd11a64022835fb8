"""What frames, gates, dead time and a guide ask of a scan's other settings, and what they cost."""

import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.dicom.export import MOST_IMAGES
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.blurring import Physics
from sinoflow.pipeline.pet.corrections.dead_time import BlindBlocks
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.position import in_patient
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.spec.pet import PetScan

FRAME_SHARE = 0.2  # of a whole run's time: what a frame of few counts takes
USUAL_GATES = 8  # where the events name their own


def frame_count(scan: PetScan) -> int:
    """Return the number of a scan's images, or 0 if it is no series."""
    gates = scan.data.gates
    return (gates.count or USUAL_GATES) if gates else len(scan.data.frames_s or ())


def check_series(scan: PetScan, scanner: Scanner, foreign: Collection[str]) -> None:
    """Raise an InputError for what needs the events, if stages are given or `foreign` instead."""
    data = scan.data
    cutting = "data.frames_s" if data.frames_s else "data.gates" if data.gates else None
    for key, stages in (
        (cutting, ("ingest", "randoms", "scatter")),
        (scan.dead_time and "dead_time", ("ingest",)),
    ):
        for stage in stages if key else ():
            if stage in scan.given.files:
                raise InputError(
                    f"{key} needs its own {stage}, from the events. Remove given.{stage}."
                )
            if stage in foreign:
                raise InputError(
                    f"{key} needs its own {stage}, from events with times, and the files bring "
                    f"that of the whole scan. Remove {key}, or give plain list mode."
                )
    if scan.dead_time:
        BlindBlocks.of(scan.dead_time, scanner)
    normalisation = (
        scan.normalisation if scan.recon.normalisation and not scan.given.normalise else None
    )
    for name, own in ("data", data), ("normalisation", normalisation):
        if own and own.singles and not scan.dead_time:
            raise InputError(
                f"{name}.singles: they are for dead time. Add [dead_time] with tau_ns."
            )
        if own and scan.dead_time and not (own.singles or scan.dead_time.coincidence_window_ns):
            raise InputError(
                f"dead_time: it needs the singles' rates. Give {name}.singles, or set "
                "dead_time.coincidence_window_ns, with which they follow from the delayeds."
            )


def check_output(scan: PetScan, scanner: Scanner) -> None:
    """Raise an InputError if the frames have more slices than DICOM can number."""
    grid = scan.image.grid(scanner.field())
    slices = in_patient(np.broadcast_to(np.float32(0), grid.shape), grid, scan.patient.lying)[
        1
    ].size[2]
    if "dicom" in scan.output.formats and slices * frame_count(scan) > MOST_IMAGES:
        raise InputError(
            f"output.formats: a DICOM series of PET holds {MOST_IMAGES:,} images, and the frames "
            f"have {slices * frame_count(scan):,} slices. Use fewer frames, or leave out 'dicom'."
        )


def physics_of(scan: PetScan) -> Physics:
    """Return the blurs of the model. FBP has no model."""
    recon, nuclide = scan.recon, scan.patient.nuclide
    if recon.positron_range and not nuclide:
        raise InputError("recon.positron_range: it depends on the nuclide. Set patient.nuclide.")
    if not method_of(recon, "pet").solver:
        if recon.positron_range or recon.acolinearity:
            raise InputError(
                f"recon.method: '{recon.method}' has no place for positron_range or acolinearity. "
                "Remove them, or use 'auto'."
            )
        return Physics()
    acolinearity = bool(nuclide) if recon.acolinearity is None else recon.acolinearity
    return Physics(None if recon.positron_range is False else nuclide, acolinearity)


def guide_of(scan: PetScan, bed_mm: float) -> BodyFile | None:
    """Return the image that guides the prior, placed as the map is, if the prior takes one."""
    data, recon = scan.data, scan.recon
    if recon.prior != "bowsher":
        if recon.guide:
            raise InputError("recon.guide: only the prior 'bowsher' takes one. Set recon.prior.")
        return None
    if not (source := recon.guide or data.ct):
        raise InputError("recon.prior: 'bowsher' needs a CT or MR image. Give recon.guide.")
    move = data.mu_shift_mm, data.mu_rotation_deg
    return BodyFile(source, False, None, *move, scan.patient.position, data.mu_frame, bed_mm)


def with_frames(needs: Needs, scan: PetScan, lines: int, voxels: int) -> Needs:
    """Return the needs of one bed with its frames, which are solved one at a time at the least."""
    if not (count := frame_count(scan)):
        return needs
    memory = needs.whole_bytes + 4 * lines + 16 * voxels
    disk = needs.disk_bytes + count * (32 * voxels + 0.1 * lines)
    return replace(
        needs,
        seconds=needs.seconds * (1 + FRAME_SHARE * count),
        whole_bytes=memory,
        least_bytes=memory,
        disk_bytes=disk,
    )


def of_beds(each: list[Needs], scan: PetScan, scanner: Scanner) -> Needs:
    """Return the needs of a scan whose beds have these."""
    image_bytes = 4 * math.prod(scan.image.grid(scanner.field()).size)
    most = max(each, key=lambda own: own.whole_bytes)
    memory = max(most.whole_bytes, 12 * image_bytes)
    return replace(
        most,
        seconds=sum(own.seconds for own in each),
        whole_bytes=memory,
        least_bytes=memory,
        disk_bytes=sum(own.disk_bytes for own in each) + (5 + 2 * frame_count(scan)) * image_bytes,
        client_bytes=max(most.client_bytes, 12 * image_bytes),
    )
