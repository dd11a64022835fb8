"""Stores the sinograms and the terms that are read from another program's files."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from sinoflow.data_specs import pet_arrays
from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.pet.corrections.efficiency import intrinsic_efficiencies
from sinoflow.pipeline.pet.foreign import calibration
from sinoflow.pipeline.pet.geometry.lines import BLOCK_LINES, Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.stored import create_sinogram
from sinoflow.tasks.pet.sums import Sums, add_fans
from sinoflow.tasks.stage import Job

MM3_PER_ML = 1000
#: A function that returns the (pair, plane) values of some consecutive views.
OfViews = Callable[[Lines, Array], Array]


@dataclass(frozen=True)
class Filler:
    """Fills a stage's artifact with what was read from `source`."""

    job: Job
    source: Source
    scanner: Scanner
    binning: Binning

    @cached_property
    def lines(self) -> dict[str, Lines]:
        """Each type's lines."""
        return build_lines(self.scanner, self.binning)

    def filling(
        self, array: StoredArray, of_views: OfViews
    ) -> Iterator[tuple[Lines, Array, Array]]:
        """Store each type's sinogram by blocks. Yield each one's lines, views and values."""
        self.job.out.attrs["read_from"] = self.source.path.name
        for kind, lines in self.lines.items():
            shape = lines.views, lines.radial_bins, lines.planes
            target = create_sinogram(self.job.out, array.of(kind), shape, np.float32, packs=True)
            step = max(BLOCK_LINES // (4 * lines.radial_bins * len(lines.rings)), 1)
            for start in range(0, lines.views, step):
                self.job.progress(start, lines.views, array.of(kind).name.replace("_", " "))
                views = np.arange(start, min(start + step, lines.views))
                block = np.zeros((len(views), *shape[1:]), np.float32)
                if (has_pair := lines.has_pair(views)).any():
                    block[has_pair] = of_views(lines, views)
                target[start : start + len(views)] = block
                yield lines, views, block[has_pair]

    def fill(self, array: StoredArray, of_views: OfViews) -> dict[str, float]:
        """Store each type's sinogram, and return its sum."""
        sums = dict.fromkeys(self.lines, 0.0)
        for lines, _, values in self.filling(array, of_views):
            sums[lines.kind] += float(values.sum(dtype=float))
        return sums

    def counts(self, prompts: OfViews, delayeds: OfViews | None = None) -> Sums:
        """Store the prompts and any delayeds, and return their sums."""
        sums = Sums(self.scanner, self.lines)
        for block in self.filling(pet_arrays.PROMPTS, prompts):
            sums.add_prompts(*block)
        for block in self.filling(pet_arrays.DELAYEDS, delayeds) if delayeds else ():
            sums.add_delayeds(*block)
        if sums.fans[0].sum() < 2:
            raise InputError(
                f"{self.source} has no prompts on lines through the field. Check the file, and "
                "[scanner]."
            )
        return sums

    def tally(self, start_s: float, duration_s: float, net_outside: float) -> None:
        """Record a scan's time, and its prompts less its delayeds on lines that miss the field."""
        self.job.out.attrs |= {
            "start_s": start_s,
            "duration_s": duration_s,
            "intervals_s": [],
            "net_outside": round(net_outside),
            "corrected": [],
            "window_s": None,
        }

    def factors(
        self, array: StoredArray, of_views: OfViews, unit: str, includes: list[str]
    ) -> None:
        """Store a normalisation with a factor for each line, and each crystal's mean of them."""
        sums, counts = np.zeros((2, self.scanner.crystals))
        for lines, views, values in self.filling(array, of_views):
            is_summed = array is pet_arrays.MULTIPLICATIVE
            members = np.diff(lines.plane_starts).astype(np.float32) if is_summed else 1
            add_fans(sums, lines, views, values)
            add_fans(counts, lines, views, (values > 0) * members)
        if not sums.any():
            raise InputError(f"{self.source} gives every line the efficiency 0. Name another file.")
        means = np.divide(sums, counts, out=np.zeros_like(sums), where=counts > 0)
        self.job.out.write(pet_arrays.EFFICIENCY, intrinsic_efficiencies(self.scanner, means))
        self.job.out.attrs |= {
            "unit": unit,
            "includes": includes,
            "counts_per_crystal": None,
            "dead_crystals": np.flatnonzero(means == 0).tolist(),
            "dead_sinograms": {kind: [] for kind in self.lines},
        }

    def relative_efficiency(self, of_views: OfViews) -> float:
        """Return calibrated multiplicative factors over those of ideal crystals."""
        lines = self.lines.get("SS") or next(iter(self.lines.values()))
        return calibration.relative_efficiency(self.scanner, lines, of_views)

    def unit_of(self, of_views: OfViews) -> str:
        """Return the image's unit for such factors, and warn if they cannot be to Bq/mL."""
        if calibration.is_plausible(efficiency := self.relative_efficiency(of_views)):
            return "Bq/mL"
        self.job.warnings.append(calibration.about_calibration(self.source, efficiency))
        return "relative"

    def background(self, stage: Literal["randoms", "scatter"], of_views: OfViews) -> None:
        """Store the mean randoms or scatter, in counts."""
        array = pet_arrays.GIVEN_RANDOMS if stage == "randoms" else pet_arrays.GIVEN_SCATTER
        sums = self.fill(array, of_views)
        self.job.out.attrs |= {"total": sum(sums.values()), "prompts": None, "includes": [stage]}
        if stage == "randoms":
            self.job.out.attrs["method"] = "given"
        else:
            fits = {kind: {"method": "given", "scatter": total} for kind, total in sums.items()}
            self.job.out.attrs["fits"] = fits
