"""An estimate of what a PET run in list mode will cost. The rates are those of a Zen 3 core."""

import math
from contextlib import suppress

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.contents import contents_of
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.parallel.needs import Needs
from sinoflow.pipeline.pet.budget import CORRECTING_BYTES, NORMALISE_S, PASS_S, PREPARE_S
from sinoflow.pipeline.pet.geometry.lines import Lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.layout import field_bounds_mm, plan_layout
from sinoflow.pipeline.spec.pet import PetScan

IMAGES = 25  # that `auto` holds at once, beside each type's sensitivity and each core's sum
PADDING = 1.25  # a padded image's size over the bare one's
LINE_BYTES, NORMALISING_LINE_BYTES = 10, 14
EVENTS_BYTES = 4e8  # the few million events that are in memory at once
FILE_BYTES, STORED_BYTES = 12, 46  # of an event: in a usual file; in the store and while sorting
SORT_S, TIMED_S, UNTIMED_S, VOXEL_S = 600e-9, 500e-9, 1500e-9, 500e-9  # the last for an iteration
USUAL_ITERATIONS = {"mlem": 30, "osem": 5}


def solving_bytes(voxels: int, types: int, cores: int) -> float:
    """Return the memory that the solver needs for an image of so many voxels."""
    return 4 * voxels * (IMAGES + types + PADDING * cores) + EVENTS_BYTES / 2


def estimate_needs(scan: PetScan, scanner: Scanner, lines: dict[str, Lines]) -> Needs:
    """Return the time, the memory and the disk. The number of events is guessed from the files."""
    recon, field = scan.recon, field_bounds_mm(scanner, scan.data.field_radius_mm)
    layout = plan_layout(scanner.unmerged, scan.image.grid(scanner.field()), field, recon.extend)
    voxels, total = (
        sum(math.prod(g.size) for g in layout.grids),
        sum(n.size for n in lines.values()),
    )
    events = _file_bytes(scan.data.events) / FILE_BYTES
    fits = bool(scan.normalisation and recon.normalisation and not scan.given.normalise)
    iterations = (
        USUAL_ITERATIONS.get(recon.method, 12) if recon.iterations is None else recon.iterations
    )
    iteration_s = events * (TIMED_S if recon.tof else UNTIMED_S) + voxels * VOXEL_S
    seconds = total * (2 * PREPARE_S + PASS_S + NORMALISE_S * fits) + events * SORT_S
    seconds += (iterations + 2) * iteration_s
    line_bytes = NORMALISING_LINE_BYTES if fits else LINE_BYTES
    correcting = total * line_bytes + EVENTS_BYTES
    memory = max(correcting, solving_bytes(voxels, len(lines), min(machine_cores(), 16)))
    disk = 4.2 * total + STORED_BYTES * events + 4 * 8 * voxels
    cure = "Or use larger voxels, a smaller data.field_radius_mm, or a larger scanner.merge."
    return Needs.in_memory(5 + seconds / 2, memory + CORRECTING_BYTES, disk, cure)


def _file_bytes(events: Source | None) -> int:
    with suppress(InputError, OSError):  # the stage that reads them says why
        return sum(file.stat().st_size for _, file in contents_of(events)) if events else 0
    return 0
