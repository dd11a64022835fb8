"""The stages that take given sinograms: counts, attenuation, randoms and scatter."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sinoflow.data_specs import pet_arrays, saved_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.maps import Map
from sinoflow.pipeline.pet.geometry.facts import nominal_scanner
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.pet.labels import crystal_coordinates, sinogram_coordinates
from sinoflow.pipeline.pet.stored import create_sinogram, write_map
from sinoflow.pipeline.portable.given import Facts, GivenFile
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.pipeline.table import NonNegative, Positive
from sinoflow.tasks.given import accept
from sinoflow.tasks.pet.align import posed
from sinoflow.tasks.pet.sums import Sums
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

_LAYOUT = "scanner, pose, field_radius_mm, max_ring_difference or span"


@dataclass(frozen=True)
class Copier:
    """Copies a given file's sinograms into an artifact."""

    job: Job
    opened: GivenFile
    scanner: Scanner
    binning: Binning

    @cached_property
    def lines(self) -> dict[str, Lines]:
        """Each type's lines, which the sinograms must have."""
        return build_lines(self.scanner, self.binning)

    @cached_property
    def file(self) -> GivenFile:
        """The file. For a scanner without an insert, it needs no group for its one type."""
        return self.opened if self.scanner.insert else self.opened.with_root_as("SS")

    def has(self, saved: StoredArray) -> bool:
        """Return whether the file has an array for any of the types."""
        return any(saved.of(kind) in self.file for kind in self.lines)

    def copying(
        self, saved: StoredArray, array: StoredArray, most: float = np.inf
    ) -> Iterator[tuple[Lines, Array, Array]]:
        """Copy each type's sinogram by blocks. Yield each one's lines, views and (pair, plane)."""
        for kind, lines in self.lines.items():
            coordinates = sinogram_coordinates(self.scanner, lines)
            found = self.file.array(saved.of(kind), coordinates, _LAYOUT).within(0, most)
            target = create_sinogram(self.job.out, array.of(kind), found.shape, found.dtype)
            for place, values in found.blocks():
                self.job.progress(place.start, lines.views, kind)
                target[place], views = values, np.arange(place.start, place.stop)
                yield lines, views, values[lines.has_pair(views)]

    def copy(
        self, saved: StoredArray, array: StoredArray, most: float = np.inf
    ) -> dict[str, float]:
        """Copy each type's sinogram, and return its sum."""
        sums = dict.fromkeys(self.lines, 0.0)
        for lines, _, values in self.copying(saved, array, most):
            sums[lines.kind] += float(values.sum(dtype=float))
        return sums


@task(name="ingest", version=2, is_given=True)
def ingest(
    job: Job,
    source: Source,
    scanner: Facts,
    window_s: tuple[float, float] | None,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store the given prompts and delayeds, with their sums."""
    file = accept(job, source, "pet", "ingest", scanner)
    own_window_s = file.attr("window_s", tuple[float, float], None)
    if window_s and own_window_s != window_s:
        raise file.refusal(
            "was not sorted for data.time_window_s, and sinograms have no times. Remove that key, "
            "or sort the events again."
        )
    copier = Copier(job, file, build_scanner(posed(spec, aligned)), binning)
    sums = Sums(copier.scanner, copier.lines)
    for block in copier.copying(saved_arrays.PROMPTS, pet_arrays.PROMPTS):
        sums.add_prompts(*block)
    if copier.has(saved_arrays.DELAYEDS):
        for block in copier.copying(saved_arrays.DELAYEDS, pet_arrays.DELAYEDS):
            sums.add_delayeds(*block)
    for saved, array in (
        (saved_arrays.LINE_WEIGHTS, pet_arrays.LINE_WEIGHTS),
        (saved_arrays.MULTIPLICATIVE, pet_arrays.MULTIPLICATIVE),
    ):
        if copier.has(saved):
            copier.copy(saved, array)
    crystals, fans = crystal_coordinates(nominal_scanner(spec)), sums.fans
    if saved_arrays.DELAYED_FANS in file:
        exact = file.array(saved_arrays.DELAYED_FANS, crystals, "scanner").within(0).read()
        fans[1] = exact if abs(exact.sum() - fans[1].sum()) < 0.5 else fans[1]
    alive = sums.alive()
    if saved_arrays.ALIVE in file:
        alive &= file.array(saved_arrays.ALIVE, crystals, "scanner").read()
    dropped = file.attr("dropped", dict[str, int], {})
    intervals_s = file.attr("intervals_s", list[tuple[NonNegative, Positive]], [])
    if (np.diff(np.ravel(intervals_s)) <= 0).any():
        raise file.refusal("has a bad attribute 'intervals_s': its times must rise. Mend it.")
    sums.write(job.out, alive, dropped)
    job.out.attrs |= {
        "start_s": file.attr("start_s", NonNegative, 0.0),
        "duration_s": file.attr("duration_s", NonNegative, 0.0),
        "intervals_s": intervals_s,
        "net_outside": file.attr("net_outside", int, 0),
        "corrected": file.attr("corrected", list[str], []),
        "window_s": own_window_s,
    }


@task(name="attenuation", version=1, is_given=True)
def attenuation(
    job: Job,
    source: Source,
    scanner: Facts,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store each line's given survival."""
    file = accept(job, source, "pet", "attenuation", scanner)
    copier = Copier(job, file, build_scanner(posed(spec, aligned)), binning)
    copier.copy(saved_arrays.SURVIVAL, pet_arrays.SURVIVAL, most=1.001)


@task(name="randoms", version=1, is_given=True)
def randoms(
    job: Job,
    source: Source,
    scanner: Facts,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store the given mean randoms."""
    file = accept(job, source, "pet", "randoms", scanner)
    copier = Copier(job, file, build_scanner(posed(spec, aligned)), binning)
    sums = copier.copy(saved_arrays.RANDOMS, pet_arrays.GIVEN_RANDOMS)
    job.out.attrs["method"] = "given" if any(sums.values()) else "none"
    job.out.attrs |= {"total": sum(sums.values()), "prompts": file.attr("prompts", int, None)}


@task(name="scatter", version=1, is_given=True)
def scatter(
    job: Job,
    source: Source,
    scanner: Facts,
    spec: ScannerSpec,
    binning: Binning,
    aligned: Artifact | None,
) -> None:
    """Store the given mean scatter. Without a coarse image, `reconstruct` makes its own."""
    file = accept(job, source, "pet", "scatter", scanner)
    copier = Copier(job, file, build_scanner(posed(spec, aligned)), binning)
    sums = copier.copy(saved_arrays.SCATTER, pet_arrays.GIVEN_SCATTER)
    job.out.attrs["fits"] = {kind: {"method": "given", "scatter": s} for kind, s in sums.items()}
    job.out.attrs |= {"total": sum(sums.values()), "prompts": file.attr("prompts", int, None)}
    balance = file.attr("balance", dict[str, Positive], {})
    if saved_arrays.COARSE_IMAGE in file and set(sums) <= set(balance):
        image = file.unchecked(saved_arrays.COARSE_IMAGE).within(0)
        if (values := image.read()).any():
            coarse = Map(values, file.grid_of(saved_arrays.COARSE_IMAGE))
            write_map(job.out, pet_arrays.COARSE_IMAGE.in_unit(image.declared.unit), coarse)
            job.out.attrs["balance"] = balance
