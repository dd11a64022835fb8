"""The last `reconstruct` stage of a scan with several beds: it joins their images."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sinoflow.data_specs import pet_arrays, pet_series_arrays
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.facts import scanner_facts
from sinoflow.pipeline.pet.series import beds
from sinoflow.pipeline.pet.series.bed_scans import refuse_shared_table
from sinoflow.pipeline.pet.solving import post_filtered
from sinoflow.pipeline.pet.stored import read_map, write_map
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@dataclass(frozen=True)
class _Bed:
    """One bed's stages. `gain` takes its activity back to the time of the scan's first event."""

    z_mm: float
    gain: float
    reconstruct: Artifact
    mumap: Artifact | None

    @property
    def grid(self) -> Grid:
        """The bed's slices of the output."""
        return beds.moved(Grid(**self.reconstruct.attrs["grid"]), self.z_mm)

    def placed(self, values: Array) -> Map:
        """Return an activity of this bed where and when the output has it."""
        return Map(values * np.float32(self.gain), self.grid)


@task(name="reconstruct", version=1)
def join_beds(
    job: Job,
    events: Source,
    spec: ScannerSpec,
    output: Grid,
    beds_mm: tuple[float, ...],
    stated_starts_s: tuple[float, ...] | None,
    half_life_s: float | None,
    post_filter_mm: float,
    shared_table: str | None,
    *stages: Artifact | None,
) -> None:
    """Store the mean of the beds' images, weighted by their sensitivities.

    `stages` holds each bed's ingest, reconstruct and mumap. One beside the output has an ingest.
    """
    ingests = [own.attrs for own in stages[::3] if own]
    starts_s = _starts_s(job, events, ingests, stated_starts_s, bool(half_life_s), shared_table)
    gains = [2 ** (start_s / half_life_s) if half_life_s else 1.0 for start_s in starts_s]
    used = {
        n + 1: _Bed(beds_mm[n], gains[n], own, stages[3 * n + 2])
        for n, own in enumerate(stages[1::3])
        if own
    }
    first = next(iter(used.values())).reconstruct
    unit, parts = first.attrs["unit"], list(used.values())
    weights = [bed.reconstruct.read(pet_arrays.SENSITIVITY) / np.float32(bed.gain) for bed in parts]

    def joined(images: list[Array], shares: list[float] | None = None) -> Map:
        own = (
            [w * np.float32(s) for w, s in zip(weights, shares, strict=True)] if shares else weights
        )
        mean = beds.joined(
            [bed.placed(x) for bed, x in zip(parts, images, strict=True)], own, output
        )
        return Map(post_filtered(mean, post_filter_mm), output)

    for array in pet_arrays.IMAGE, pet_arrays.SS_ALONE:
        if all(array in bed.reconstruct for bed in parts):
            write_map(
                job.out, array.in_unit(unit), joined([bed.reconstruct.read(array) for bed in parts])
            )
    if gates := first.attrs.get("frames"):
        array, shape = pet_series_arrays.FRAMES.in_unit(unit), (len(gates), *output.shape)
        target = job.out.create(array, shape, np.float32, (1, *output.shape))
        for gate in range(len(gates)):
            shares = [bed.reconstruct.attrs["frames"][gate]["exposure"] for bed in parts]
            target[gate] = joined(
                [bed.reconstruct.read(array, gate) for bed in parts], shares
            ).values
    sensitivity = sum(Map(w, bed.grid).on(output) for bed, w in zip(parts, weights, strict=True))
    write_map(job.out, pet_arrays.SENSITIVITY, Map(np.asarray(sensitivity), output))
    if maps := [read_map(bed.mumap, pet_arrays.BODY_MU) for bed in parts if bed.mumap]:
        placed = [
            Map(Map(mu.values, beds.moved(mu.grid, bed.z_mm)).on(bed.grid), bed.grid)
            for mu, bed in zip(maps, parts, strict=True)
        ]
        write_map(job.out, pet_arrays.BODY_MU, beds.joined(placed, weights, output))
    for kind in first.attrs["types"]:
        profile = pet_arrays.PROFILE.of(kind)
        job.out.write(profile, np.sum([bed.reconstruct.read(profile) for bed in parts], axis=0))

    images = {n: bed.placed(bed.reconstruct.read(pet_arrays.IMAGE)) for n, bed in used.items()}
    job.warnings += beds.about_gaps([bed.grid for bed in parts], output)
    job.warnings += beds.about_overlaps(images, dict(zip(used, weights, strict=True)))
    used_s, counted_s = (
        first.attrs["acquisition"]["duration_s"],
        [own["duration_s"] for own in ingests],
    )
    if used_s > 1.2 * max(counted_s) and math.isclose(used_s, sum(counted_s), rel_tol=0.1):
        job.warnings.append(
            "data.duration_s is taken for each bed, but it is the time of all of them together. So "
            "the image is too low. Give one bed's, or leave the key out."
        )
    _describe(job, used, starts_s, ingests)
    job.out.attrs |= {"grid": asdict(output), "scanner": scanner_facts(spec)}


def _starts_s(
    job: Job,
    events: Source,
    ingests: list[dict[str, Any]],
    stated_s: tuple[float, ...] | None,
    decays: bool,
    shared_table: str | None,
) -> list[float]:
    """Return when each bed began after the first, and warn of what is assumed for that."""
    if stated_s is not None:
        return [start_s - min(stated_s) for start_s in stated_s]
    lengths_s = [np.ravel(own["intervals_s"] or [own["duration_s"]])[-1] for own in ingests]
    starts_s, is_known = beds.bed_starts_s([own.get("first_s", 0.0) for own in ingests], lengths_s)
    if not is_known:
        refuse_shared_table(shared_table, f"the times of {events} overlap")
        job.warnings += [
            f"data.bed_starts_s: each file of {events} has a clock of its own, so each bed is "
            "taken to follow the one before at once. For the decay, give when each began."
        ] * decays
    elif decays and starts_s != sorted(starts_s):
        order = ", ".join(map(str, np.argsort(starts_s) + 1))
        job.warnings.append(
            f"data.bed_starts_s: by the clock of {events}, the beds were scanned in the order "
            f"{order}. If instead that clock wrapped, the decay is wrong: give when each began."
        )
    return starts_s


def _describe(
    job: Job, used: dict[int, _Bed], starts_s: list[float], ingests: list[dict[str, object]]
) -> None:
    """Give the artifact the attributes of the earliest bed's, with the work of all."""
    number = min(used, key=lambda n: starts_s[n - 1])
    own, start_s = used[number].reconstruct.attrs, starts_s[number - 1]
    kept = (
        "costs",
        "changes",
        "misfit",
        "settings",
        "iterations",
        "unit",
        "types",
        "balance",
        "field_radius_mm",
        "frames",
        "is_gated",
        "blurs",
    )
    job.out.attrs |= {name: own[name] for name in kept if name in own}
    for name in "passes", "seconds", "projector_s":
        job.out.attrs[name] = sum(bed.reconstruct.attrs[name] for bed in used.values())
    facts = own["acquisition"]
    later = {
        "start_s": facts["start_s"] + start_s,
        "decay_factor": facts["decay_factor"] * used[number].gain,
    }
    job.out.attrs["acquisition"] = facts | later
    job.out.attrs["corrected"] = [
        f"bed {n}: {text}" for n, bed in used.items() for text in bed.reconstruct.attrs["corrected"]
    ]
    job.out.attrs["is_map_at_fault"] = any(
        bed.reconstruct.attrs.get("is_map_at_fault") for bed in used.values()
    )
    job.out.attrs["beds"] = [
        {
            "number": n,
            "z_mm": bed.z_mm,
            "start_s": starts_s[n - 1] + bed.reconstruct.attrs["acquisition"]["start_s"],
            "duration_s": bed.reconstruct.attrs["acquisition"]["duration_s"],
            "kept": ingests[n - 1]["kept"],
        }
        for n, bed in used.items()
    ]
