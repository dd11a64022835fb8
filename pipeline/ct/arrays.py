"""These functions run CT on arrays in memory, for notebooks, without files, a store or Prefect."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from sinoflow.pipeline.arguments import as_arguments, check_kind
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.batches import in_batches
from sinoflow.pipeline.ct.calibrator import Calibrator
from sinoflow.pipeline.ct.checks.cupping import about_cupping, may_be_cupped
from sinoflow.pipeline.ct.checks.image import about_fit, about_image, unexplained_share
from sinoflow.pipeline.ct.checks.unseen import without_unseen
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.geometry_limits import check_scan
from sinoflow.pipeline.ct.knowledge.evidence import about_known
from sinoflow.pipeline.ct.knowledge.from_arrays import reading_of, recon_of
from sinoflow.pipeline.ct.knowledge.known import Known
from sinoflow.pipeline.ct.layout import Layout, Outline, check_overlap, plan_layout
from sinoflow.pipeline.ct.memory import solving_demand
from sinoflow.pipeline.ct.preprocess.corrected import CorrectedViews
from sinoflow.pipeline.ct.preprocess.from_arrays import DATA_KEYS, frames_of
from sinoflow.pipeline.ct.preprocess.raw import raw_scan_of
from sinoflow.pipeline.ct.reconstruct import (
    check_weighted,
    first_image,
    in_model_units,
    problem_of,
    resolved_recon,
)
from sinoflow.pipeline.ct.sinogram import Reader, Sinogram
from sinoflow.pipeline.ct.spectral import checks as spectral
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.model import Polychromatic
from sinoflow.pipeline.ct.spectral.settings import about_tube
from sinoflow.pipeline.ct.spectral.tube import Tube
from sinoflow.pipeline.ct.unused import unused_settings, unused_weights
from sinoflow.pipeline.ct.water_scan import WaterScan, spectra_of
from sinoflow.pipeline.errors import InvalidValue, suggestion
from sinoflow.pipeline.grid import Array, Grid, resample
from sinoflow.pipeline.parallel.blocks import Blocks
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import base_bytes, check_memory
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.methods import method_of
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.solve.outcome import Callback, Reconstruction, check_callback, stop_by
from sinoflow.pipeline.solve.problem import Potential, Problem
from sinoflow.pipeline.solve.result import Result
from sinoflow.pipeline.spec.ct import TWO_CORRECTIONS, Calibration, CtRecon
from sinoflow.pipeline.spec.ct_geometry import Tilt
from sinoflow.pipeline.spec.spectrum import Spectrum
from sinoflow.pipeline.table import Table
from sinoflow.pipeline.validation import checked_arguments


class _Detector(Table):
    detector_tilt_deg: Tilt = 0.0


class _Beam(Table):
    spectrum: Spectrum | None = None


_SCAN_KEYS = DATA_KEYS | {*Calibration.model_fields, *_Detector.model_fields, *_Beam.model_fields}


@dataclass(frozen=True)
class CalibratedScan:
    """A calibrated scan in memory, which can be reconstructed in any number of ways."""

    sinogram: Sinogram
    outline: Outline
    grid: Grid
    warnings: tuple[str, ...]
    calibration: Calibration
    findings: dict[str, float]
    spectrum: Spectrum | None = None
    beam: Polychromatic | None = None
    found: Geometry | None = None  # of the whole detector, with what the calibration found

    @classmethod
    def of(
        cls, geometry: Geometry, grid: Grid, data: ArrayLike, flat: object, **keys: object
    ) -> "CalibratedScan":
        """Calibrate (view, row, channel) counts, or line integrals if `flat` is None.

        The keywords are the keys of [data] and [calibrate], `detector_tilt_deg`, and `spectrum`,
        which is a dict of the keys of [spectrum].
        """
        check_kind(geometry, Geometry, "geometry")
        check_kind(grid, Grid, "grid")

        def of_table(kind: type[Table]) -> dict[str, object]:
            return {name: keys.pop(name) for name in kind.model_fields if name in keys}

        calibration = checked_arguments(Calibration, of_table(Calibration), "calibrate")
        tilt_deg = checked_arguments(_Detector, of_table(_Detector), "geometry").detector_tilt_deg
        stated = keys.pop("spectrum", None)
        table = checked_arguments(_Beam, {"spectrum": stated}, "reconstruct_ct").spectrum
        if table and calibration.hardening:
            raise InvalidValue(TWO_CORRECTIONS)
        frames = frames_of(geometry, data, keys | {"flat": flat})
        check_scan(geometry, "data")
        frames, geometry, framing = frames.framed(whole := geometry, tilt_deg)
        check_overlap(geometry, grid)
        with as_arguments():
            raw, findings, warnings = raw_scan_of(frames)
            calibrator = Calibrator(
                calibration, ("angles_deg", "z_mm"), bool(table), frames.detector
            )
            found, beam = calibrator.calibrated(raw, geometry, framing), None
            sinogram = found.sinogram()
            if table:
                spectral.check_scan(geometry.channels, found.findings)
                materials, flipped = Materials.of(table), framing.flipped(whole)
                tube = Tube.of(table, flipped, frames.data.flip_channels)
                spectra, fitted, doubts = spectra_of(tube, WaterScan.open(table, flipped))
                beam = Polychromatic.of(spectra, materials, sinogram.projectable())
                findings |= fitted
                warnings += about_tube(table) + doubts + spectral.about_energy(beam.basis)
                warnings += spectral.about_beam(spectra, sinogram, found.outline)
        names = ["line_integrals", "counts"] + ["scatter"] * sinogram.has_scatter
        names += ["factors"] * (has_factors := raw.weights is not None)
        sinogram = replace(sinogram, read=_in_memory(found.views, names), has_factors=has_factors)
        warnings, findings = warnings + found.warnings, findings | found.findings
        known = tuple(warnings), calibration, findings, table, beam
        return cls(sinogram.projectable(), found.outline, grid, *known, found.whole_geometry(whole))

    def prepare(self, **settings: object) -> "PreparedScan":
        """Return the scan with its grids and its FBP image. The keywords are those of [recon]."""
        sinogram, (given, arrays) = self.sinogram, recon_of(settings)
        noisy = self.calibration.electronic_noise > 0
        recon = resolved_recon(given, sinogram.geometry, sinogram.has_scatter, noisy, self.spectrum)
        if sinogram.has_factors:
            check_weighted(recon)
        layout = plan_layout(sinogram.geometry, self.outline, self.grid, recon.extend)
        materials = self.beam.basis.materials if self.beam else None
        demand = solving_demand(sinogram.geometry, layout, recon, materials, sinogram.has_factors)
        check_memory(
            int(base_bytes() + demand.whole_bytes),
            "The grid, once it is extended to hold the object,",
            "Use larger voxels, and check that all lengths are in mm.",
        )
        space = Space(Cluster(), layout.grid, recon.slabs or demand.slabs_in_memory, layout.outer)
        fbp, passes = first_image(sinogram, layout, space, recon, self.beam)
        unused = unused_settings(given, recon, self.calibration, bool(self.beam))
        with as_arguments():
            known = Known.of(recon, layout, space, reading_of(self.spectrum), arrays)
            unused += about_known(known, recon, sinogram, layout, space, fbp, self.beam)
        unused += unused_weights(recon, self.findings)
        unused += advice.about_method(sinogram.geometry, recon.method)
        recon = in_model_units(recon, sinogram, self.beam)
        return PreparedScan(self, recon, layout, space, fbp, unused, passes, known)


def _in_memory(corrected: CorrectedViews, names: list[str]) -> Reader:
    """Return a reader of views that are corrected once, and no longer need the caller's arrays."""
    count, rows, channels = corrected.geometry.shape
    arrays = {name: np.empty((count, channels, rows), np.float32) for name in names}

    def fill(some: slice) -> None:
        read = corrected.read(names, np.arange(count)[some], slice(0, rows))
        for name, values in zip(names, read, strict=True):
            arrays[name][some] = values

    in_batches(fill, count, rows * channels)
    return lambda names, views, rows: [arrays[name][views, :, rows] for name in names]


@dataclass(frozen=True)
class PreparedScan:
    """A scan that is ready for a solver: it has its settings, its grids and its FBP image."""

    scan: CalibratedScan
    recon: CtRecon
    layout: Layout
    space: Space
    fbp: Blocks
    warnings: list[str]  # about the settings
    fbp_passes: float = 0.5
    known: Known = field(default_factory=Known)

    def problem(self) -> Problem:
        """Return the data term and all else that a solver needs."""
        problem = problem_of(
            self.scan.sinogram, self.layout, self.fbp, self.space, self.recon, self.scan.beam
        )
        return self.known.constrained(problem, self.scan.beam)

    def cropped(self, image: Blocks) -> Array:
        """Return a solver's image as a (z, y, x) array on the grid that was asked for."""
        return resample(self.space.join(image), self.layout.grid, self.layout.output)

    def finished(self, image: Blocks) -> Array:
        """Return a solver's image as the result has it: at the wanted energy, and `cropped`."""
        if self.scan.beam and method_of(self.recon, "ct").solver:
            image = self.scan.beam.at_wanted_energy(image)
        image = self.known.imposed(image)
        return self.cropped(without_unseen(self.scan.sinogram.geometry, self.space, image))

    def solve(
        self,
        watch: Callable[[Result], None] | None = None,
        potential: Callable[[float], Potential] | None = None,
        callback: Callback | None = None,
    ) -> Reconstruction:
        """Run the method and return its result. `watch` is given the results along the way."""
        warnings = [
            *self.warnings,
            *self.scan.warnings,
            *advice.about_layout(self.scan.sinogram.geometry, self.layout),
        ]
        if potential and self.recon.prior in ("none", "median-root"):
            warnings.append(f"potential: no effect, because recon.prior is '{self.recon.prior}'.")
        known = self.scan.sinogram.geometry, self.layout, self.scan.findings
        result = Result(self.fbp, settings={"method": self.recon.method})
        if method_of(self.recon, "ct").solver:
            problem = replace(self.problem(), potential=potential)
            start = self.known.start(problem, self.scan.beam)
            stop = stop_by(callback, self.finished)
            result = solve(problem, self.recon, start, watch=watch, stop=stop)
            share = unexplained_share(problem, self.recon, result)
            warnings += result.warnings + about_fit(share, self.recon, *known)
            if beam := self.scan.beam:
                result.settings |= beam.settings(problem)
        image = self.finished(result.image)
        warnings += about_image(image, *known)
        if self.scan.beam:
            warnings += spectral.about_metal(self.scan.beam.basis.materials, float(image.max()))
        elif may_be_cupped(*known, self.scan.calibration.hardening):
            warnings += about_cupping(image[len(image) // 2], self.scan.sinogram.blank)
        passes, findings = result.passes + self.fbp_passes, dict(self.scan.findings)
        record = result.costs, passes, result.settings, warnings, findings
        return Reconstruction(image, *record, self.scan.found)


def reconstruct_ct(
    geometry: Geometry,
    grid: Grid,
    data: ArrayLike,
    flat: ArrayLike | None = None,
    *,
    potential: Callable[[float], Potential] | None = None,
    callback: Callback | None = None,
    **recon: object,
) -> Reconstruction:
    """Reconstruct a (z, y, x) image in 1/mm from (view, row, channel) data.

    The data are counts if there is a `flat`, which is a number, a frame, a stack of frames or
    "auto". Otherwise they are line integrals. The keywords are the keys of [recon], [calibrate] and
    [data], `detector_tilt_deg`, and `spectrum` as a dict of that table's keys. `potential` makes a
    prior of your own from the edge threshold. `support`, `start` and `weights` are arrays or paths.
    `callback` gets an `Iteration` after each one, and stops the run by returning True.
    """
    check_callback(callback)
    known = _SCAN_KEYS | set(CtRecon.model_fields)
    for name in recon:
        if name.lower() not in known:
            raise InvalidValue(f"reconstruct_ct: unknown key '{name}'. {suggestion(name, known)}")
    if potential is not None and not callable(potential):
        raise InvalidValue(
            "potential must make a potential from the edge threshold. Give its class."
        )
    keys = {name.lower(): recon.pop(name) for name in list(recon) if name.lower() in _SCAN_KEYS}
    recon_of(recon)  # before the data are read
    scan = CalibratedScan.of(geometry, grid, data, flat, **keys)
    return scan.prepare(**recon).solve(potential=potential, callback=callback)
