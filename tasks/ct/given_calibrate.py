"""The stage that takes a given `calibrate`.

Its arrays repeat each other: counts = blank · output · exp(−log_scale · line integrals), with the
scatter already subtracted. Each method reads its data from only some of them. So an edit of one
must reach the others, or be told of.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sinoflow.data_specs import ct_arrays, saved_arrays
from sinoflow.pipeline.ct.geometry import Geometry, fits_vectors, with_poses
from sinoflow.pipeline.ct.labels import view_coordinates
from sinoflow.pipeline.ct.layout import Outline
from sinoflow.pipeline.ct.preprocess.corrector import SURE_PHOTONS
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.interpolation import interpolate_bad_pixels, interpolate_gaps
from sinoflow.pipeline.ct.preprocess.plausibility import LARGEST_LINE_INTEGRAL
from sinoflow.pipeline.ct.stored import (
    chunks_of_frames,
    sinogram_arrays,
    write_geometry,
    write_outline,
)
from sinoflow.pipeline.ct.vectors.regular import PLAIN_PIXELS
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array
from sinoflow.pipeline.portable.given import Facts, GivenArray, GivenFile
from sinoflow.pipeline.portable.labels import blocks_of, digest_of, numbered
from sinoflow.pipeline.table import NonNegative, Positive
from sinoflow.tasks.given import accept
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task

BLOCK_PIXELS = 1 << 21
MOST_DISAGREEMENT = 0.002  # of the line integrals' rms
_MEANS = {"line_integrals", "blank", "output"}  # the arrays from which the counts' means follow


@task(name="calibrate", version=1, is_given=True)
def calibrate(
    job: Job,
    source: Source,
    scanner: Facts,
    geometry: Geometry,
    framing: Framing,
    detector: tuple[int, int],
) -> None:
    """Store the given line integrals and photon counts."""
    file = accept(job, source, "ct", "calibrate", scanner)
    geometry = _as_found(file, geometry, framing)
    views = _Views.of(file, geometry)
    job.warnings += views.warnings()
    outline = _write_sinograms(job, views, geometry)
    write_outline(job.out, outline)
    job.out.write(ct_arrays.OUTPUT, views.output_by_view)
    job.out.write(ct_arrays.BLANK, views.blank_photons.T)
    write_geometry(job.out, geometry)
    job.out.attrs["hardening"] = file.attr("hardening", list[float], [])
    findings = _plain_findings(views.blank_photons, views.log_scale * outline.by_channel.clip(0))
    findings |= file.attr("findings", dict[str, float], {})
    job.out.attrs |= {
        "findings": findings | {"channel_offset": framing.spec_offset(geometry.channel_offset)},
        "noise_variance": file.attr("noise_variance", NonNegative, 0.0),
        "log_scale": views.log_scale,
        "detector": detector,
    }


def _as_found(file: GivenFile, geometry: Geometry, framing: Framing) -> Geometry:
    """Return the spec's geometry with the offsets and the poses that the file's run found."""
    findings = file.attr("findings", dict[str, float], {})
    is_moved = any(value for name, value in findings.items() if name.startswith("pose_"))
    if framing.find_offset or is_moved:
        geometry = replace(geometry, channel_offset=file.attr("channel_offset", float))
    if is_moved:
        geometry = replace(geometry, row_offset=file.attr("row_offset", float))
    place = numbered(view=geometry.views, number=12), "geometry"
    if not (saved := file.optional(saved_arrays.VECTORS, *place)):
        return geometry
    vectors = saved.read().reshape(-1, 4, 3)
    if is_moved and fits_vectors(geometry):
        return with_poses(geometry, vectors)
    if geometry.poses.apart_pixels(vectors) > PLAIN_PIXELS:
        raise file.refusal(
            "has other poses in 'vectors' than the spec gives. Set geometry.vectors or "
            "axis_tilt_deg as they were when it was made."
        )
    return geometry


def _write_sinograms(job: Job, views: "_Views", geometry: Geometry) -> Outline:
    """Store the sinograms themselves, as no raw frames stand behind them. Return their outline."""
    (count, rows, channels), chunks = geometry.shape, chunks_of_frames(geometry.shape)
    declared = sinogram_arrays(views.scatter is not None, views.weights is not None)
    shape, turned = (count, channels, rows), (chunks[0], channels, chunks[1])
    arrays = [job.out.create(own, shape, "float32", turned) for own in declared]
    step, outlines = max(BLOCK_PIXELS // (chunks[0] * rows * channels), 1) * chunks[0], []
    for start in range(0, count, step):
        job.progress(start, count)
        values = views.read(start, stop := min(start + step, count))
        for own, array in zip(declared, arrays, strict=True):
            array[start:stop] = np.ascontiguousarray(values[own.name].transpose(0, 2, 1))
        outlines.append(Outline.of(values[ct_arrays.LINE_INTEGRALS.name]))
    by_channel = np.concatenate([outline.by_channel for outline in outlines])
    return Outline(by_channel, np.concatenate([outline.by_row for outline in outlines]))


def _plain_findings(blank: Array, outline: Array) -> dict[str, float]:
    """Return what the later stages need to know of a file that tells of no calibration."""
    typical_depth = np.square(outline).sum() / max(outline.sum(), 1e-30)
    return {
        "typical_photons": float(np.median(blank[blank > 0]) * np.exp(-typical_depth)),
        "bad_pixels": float((blank == 0).sum()),
        "stripes": 0.0,
        "photons_per_count": 1.0,
    }


@dataclass(frozen=True)
class _Views:
    """The file's arrays, and the names of those that are as they were saved."""

    line_integrals: GivenArray
    blank: GivenArray
    counts: GivenArray | None
    scatter: GivenArray | None
    measured: GivenArray | None
    output: GivenArray | None
    weights: GivenArray | None
    log_scale: float
    unedited: frozenset[str]

    @classmethod
    def of(cls, file: GivenFile, geometry: Geometry) -> "_Views":
        place = view_coordinates(geometry), "scanner or geometry"
        arrays = (
            file.array(saved_arrays.LINE_INTEGRALS, *place),
            file.array(saved_arrays.BLANK, *place).within(0),
            file.optional(saved_arrays.PHOTONS, *place),
            file.optional(saved_arrays.CT_SCATTER, *place),
            file.optional(saved_arrays.MEASURED, *place),
            (output := file.optional(saved_arrays.OUTPUT, *place)) and output.within(0),
            (weights := file.optional(saved_arrays.WEIGHTS, *place)) and weights.within(0),
        )
        saved = file.attr("digests", dict[str, str], {})
        known = {a.declared.name: a for a in arrays if a is not None and a.declared.name in saved}
        unedited = {name for name, a in known.items() if saved[name] == digest_of(a.read, a.shape)}
        unedited |= {"output"} if output is None else set()
        unedited |= {"weights"} if weights is None else set()
        return cls(*arrays, file.attr("log_scale", Positive, 1.0), frozenset(unedited))

    @cached_property
    def output_by_view(self) -> Array:
        if self.output is None:
            return np.ones(self.line_integrals.shape[0], np.float32)
        if np.count_nonzero(values := self.output.read()) < 2:
            raise self.blank.file.refusal("has fewer than two views whose 'output' is not 0.")
        return values

    @cached_property
    def blank_photons(self) -> Array:
        if not (values := self.blank.read()).any():
            raise self.blank.file.refusal("has no photons in 'blank'. Give each pixel's in air.")
        return values

    @property
    def own_counts(self) -> GivenArray | None:
        """The file's counts, unless they must follow an edit that has left them behind."""
        is_stale = "counts" in self.unedited and not self.unedited >= _MEANS
        return None if is_stale else self.counts

    def read(self, start: int, stop: int) -> dict[str, Array]:
        """Return some views of each sinogram, as the stage `calibrate` would store them."""
        line_integrals, blank = self._filled(start, stop), self.blank_photons
        if self.own_counts is None:
            exponent = np.minimum(
                -np.float32(self.log_scale) * line_integrals, LARGEST_LINE_INTEGRAL
            )
            counts = blank * self.output_by_view[start:stop, None, None] * np.exp(exponent)
        else:
            counts = self.own_counts.read(start, stop) * (blank > 0)
        counts[self._gaps(start, stop)] = np.nan
        arrays = {"line_integrals": line_integrals, "counts": counts}
        if self.weights is not None:
            arrays["factors"] = self.weights.read(start, stop)
        return (
            arrays if self.scatter is None else arrays | {"scatter": self.scatter.read(start, stop)}
        )

    def _gaps(self, start: int, stop: int) -> Array:
        gaps = np.zeros((stop - start, *self.blank.shape), bool)
        gaps[self.output_by_view[start:stop] == 0] = True
        if self.weights is not None:
            gaps |= self.weights.read(start, stop) == 0
        return gaps if self.measured is None else gaps | ~self.measured.read(start, stop)

    def _filled(self, start: int, stop: int) -> Array:
        """Return the line integrals, interpolated over the rays that have no weight, for FBP."""
        values, views = self.line_integrals.read(start, stop), self.line_integrals.shape[0]
        if {*_MEANS, "measured", "weights"} <= self.unedited:
            return values
        gaps = self._gaps(start, stop)
        if gaps.all() and stop - start < views:  # only other views can fill these
            first, last = max(2 * start - stop, 0), min(2 * stop - start, views)
            return self._filled(first, last)[start - first : stop - first]
        bad = self.blank_photons == 0
        values = interpolate_gaps(values, gaps | bad) if gaps.any() else values
        return interpolate_bad_pixels(values, bad)

    def warnings(self) -> list[str]:
        """Tell of edits that only some of the methods would see."""
        named, found = f"given.calibrate: in {self.blank.file.source},", []
        has_new_scatter = self.scatter is not None and "scatter" not in self.unedited
        if has_new_scatter and {"line_integrals", "counts"} <= self.unedited:
            found.append(
                f"{named} only the scatter was edited. It is already subtracted from the other "
                "arrays, and here just adds to their noise. To change the correction, edit the "
                "scatter of ingest."
            )
        is_as_saved = {*_MEANS, "counts"} <= self.unedited
        share = 0 if is_as_saved or self.own_counts is None else self._disagreement(self.own_counts)
        if share > MOST_DISAGREEMENT:
            found.append(
                f"{named} the counts give line integrals that are {share:.1%} off the file's. "
                "Poisson statistics take their data from the counts, and all other methods from "
                "the line integrals. Leave the counts out, and they follow the line integrals."
            )
        return found

    def _disagreement(self, counts: GivenArray) -> float:
        """Return the rms by which ln(blank / counts) misses the line integrals, over their own."""
        missed, level = 0.0, 1e-30
        for start, stop in blocks_of(counts.shape):
            stated = self.log_scale * self.line_integrals.read(start, stop)
            expected = self.blank_photons * np.exp(np.minimum(-stated, LARGEST_LINE_INTEGRAL))
            expected *= self.output_by_view[start:stop, None, None]
            photons = counts.read(start, stop)
            lit = (np.maximum(photons, expected) > SURE_PHOTONS) & (expected > 0)
            lit &= ~self._gaps(start, stop)
            missed += np.square(np.log(photons[lit].clip(0.5) / expected[lit])).sum(dtype=float)
            level += np.square(stated[lit]).sum(dtype=float)
        return float(np.sqrt(missed / level))
