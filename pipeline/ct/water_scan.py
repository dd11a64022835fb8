"""Opens the scan of a water cylinder, and finds a scanner's spectra from it or says why not."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from sinoflow.pipeline.ct.calibrator import Calibrator
from sinoflow.pipeline.ct.geometry import Geometry
from sinoflow.pipeline.ct.memory import calibrating_bytes, ingesting_bytes
from sinoflow.pipeline.ct.preprocess.framing import Framing
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.preprocess.raw import raw_scan_of
from sinoflow.pipeline.ct.spectral.tube import Spectra, Tube
from sinoflow.pipeline.ct.spectral.water import fit_water
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.progress import Progress, silent
from sinoflow.pipeline.spec.ct import Calibration, CtData, CtScan
from sinoflow.pipeline.spec.ct_geometry import CtGeometry
from sinoflow.pipeline.spec.load import SPEC_NAME, modality_of, read_tables
from sinoflow.pipeline.spec.spectrum import Spectrum
from sinoflow.pipeline.spec.stated import with_facts
from sinoflow.pipeline.validation import checked

FITTING_BYTES = 150 << 20
SAME = 0.005  # lengths that differ by less than this share are those of one scanner
# Each pair is the value that is worth a warning, and the one at which a fit is refused.
SHAPE_MISFITS, SPECTRUM_MISFITS = (0.004, 0.02), (0.0015, 0.005)  # of the mean line integral
STRETCHES = 1.1, 1.25
ADDED_AL_MM = 25, 60
MOST_BESIDE = 0.03  # of the rays beside the cylinder, that something else may shadow


@dataclass(frozen=True)
class WaterScan:
    """Those tables of a water scan's spec that decide its rays."""

    data: CtData
    geometry: CtGeometry
    calibration: Calibration

    @classmethod
    def open(cls, spectrum: Spectrum, whole: Geometry) -> "WaterScan | None":
        """Return the spectrum's water scan if it has one. `whole` is the scan that it serves."""
        if not spectrum.water_scan:
            return None
        with _named():
            path = _spec_path(spectrum.water_scan)
            tables = read_tables(path)
            if modality_of(tables, path) != "ct" or "shapes" in tables:
                raise InputError(
                    f"{path} is not the spec of a CT scan. Name the water's scan.toml."
                )
            spec = checked(CtScan, tables, path)
            if not (spec.data.counts or spec.data.line_integrals):
                raise InputError(f"{path} names no raw data. Give it a [data] table.")
            frames = Frames.open(spec.data)
            spec = with_facts(spec, frames.facts)
            water = replace(frames, data=spec.data).geometry(spec.geometry)
            if water.is_free:
                raise InputError(
                    f"{path} is far from a circle or a helix, and the cylinder is fitted on "
                    "those only. Give a water scan on such a path."
                )
            _check_same_scanner(water, whole, path)
            if spec.spectrum and spectrum.kvp and spec.spectrum.kvp not in (None, spectrum.kvp):
                raise InputError(
                    f"{path} was taken at {spec.spectrum.kvp:g} kVp, and spectrum.kvp is "
                    f"{spectrum.kvp:g}. Give a water scan at the same voltage."
                )
        return cls(spec.data, spec.geometry, spec.calibrate.model_copy(update={"hardening": ()}))

    def _framed(self) -> tuple[Frames, Geometry, Framing]:
        frames = Frames.open(self.data)
        return frames.framed(frames.geometry(self.geometry), self.geometry.detector_tilt_deg)

    def needed_bytes(self) -> float:
        """Return the memory that the fit needs."""
        with _named():
            frames, geometry, _ = self._framed()
        return max(ingesting_bytes(frames) + calibrating_bytes(geometry), FITTING_BYTES)

    def spectra(
        self, tube: Tube, progress: Progress = silent
    ) -> tuple[Spectra, dict[str, float], list[str]]:
        """Return the spectra that fit the scan, with the findings and the warnings of the fit."""
        with _named():
            frames, geometry, framing = self._framed()
            raw = raw_scan_of(frames)[0]
            settings = self.calibration.model_copy(update={"poses": False})
            calibrator = Calibrator(settings, is_polychromatic=True, progress=progress)
            found = calibrator.calibrated(raw, geometry, framing)
        progress(0, 0, "fitting the spectra")
        fit = fit_water(found.sinogram().straightened(), tube)
        if fit is None:
            raise InputError(f"{_NO_CYLINDER}. {_CYLINDER_CURE}")
        warnings = [f"spectrum.water_scan: {text}" for text in found.warnings]
        return *fit, warnings + _about_fit(fit[1], tube)


def spectra_of(
    tube: Tube, water: WaterScan | None, progress: Progress = silent
) -> tuple[Spectra, dict[str, float], list[str]]:
    """Return a scanner's spectra with any findings and warnings: as fitted, or else as stated."""
    return water.spectra(tube, progress) if water else (tube.stated_spectra(), {}, [])


@contextmanager
def _named() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"spectrum.water_scan: {error}") from error


def _spec_path(source: Source) -> Path:
    path = source.path / SPEC_NAME if source.path.is_dir() else source.path
    if not path.is_file() or path.suffix.lower() != ".toml":
        raise InputError(
            f"{path} {'is no spec' if path.is_file() else 'does not exist'}. Name the scan.toml of "
            "a water cylinder. `sinoflow init` writes one for a scanner's files."
        )
    return path


def _check_same_scanner(water: Geometry, whole: Geometry, path: Path) -> None:
    """Refuse a water scan whose channels lie elsewhere. Its rows, views and path may differ."""

    def facts(geometry: Geometry) -> dict[str, str | float]:
        return {
            "geometry.beam": "parallel" if geometry.beam == "parallel" else "fan or cone",
            "geometry.detector": geometry.detector,
            "geometry.source_to_axis_mm": geometry.source_to_axis_mm,
            "geometry.source_to_detector_mm": geometry.source_to_detector_mm,
            "the detector's width in mm (geometry.channel_mm times the channels)": (
                geometry.channel_mm * geometry.channels
            ),
        }

    differences = [
        (name, own, other)
        for (name, own), other in zip(facts(water).items(), facts(whole).values(), strict=True)
        if (
            own != other
            if isinstance(own, str)
            else not math.isclose(own, float(other), rel_tol=SAME)
        )
    ]
    offsets_mm = [own.channel_offset * own.channel_mm for own in (water, whole)]
    is_stated = not (water.offset_is_auto or whole.offset_is_auto)
    if is_stated and np.ptp(offsets_mm) > 4 * SAME * whole.channel_mm * whole.channels:
        differences.append(("geometry.channel_offset", water.channel_offset, whole.channel_offset))
    if differences:
        name, own, other = differences[0]
        raise InputError(
            f"{path} is of another geometry: {name} is {own} there, and {other} in this scan. Give "
            "a water scan from the same scanner, set up alike."
        )


_NO_CYLINDER = "spectrum.water_scan: the scan does not show a uniform round cylinder"
_CYLINDER_CURE = (
    "Give a scan of water alone, without inserts or the couch, and check its [geometry] with "
    "`sinoflow run`."
)


def _about_fit(findings: dict[str, float], tube: Tube) -> list[str]:
    """Return warnings for a doubtful fit, and raise InputError for a poor one."""
    stated = f"spectrum.kvp: {tube.kvp:g} kVp" if tube.kvp else "spectrum.table: this spectrum"
    unfit = f"{stated} does not fit the water scan"
    cure = (
        "Check that both are of one tube setting, that the cylinder holds water, and that its data "
        "are not yet corrected for hardening."
    )
    shape, misfit = findings["water_shape_misfit"], findings["water_spectrum_misfit"]
    stretch, added_mm = findings["energy_stretch"], findings["added_al_mm"]
    like = (
        f"about {stretch * tube.kvp:.0f} kVp" if tube.kvp else f"{stretch:.2g} times the energies"
    )
    may_be_thin = stretch < 1 and not tube.absorbers
    thin = " A thin detector softens it too: give spectrum.scintillator_mm." if may_be_thin else ""
    added = f"{abs(added_mm):.0f} mm {'more' if added_mm > 0 else 'less'} aluminium"
    of_shape = f"{_NO_CYLINDER}: {shape:.1%} of its line integrals is something else."
    of_curve = f"{unfit}: with any filter it misses {misfit:.1%} of the line integrals."
    of_filter = f"{unfit}, unless the beam's middle has {added} than spectrum.filters_mm gives."
    faults = (
        (shape, SHAPE_MISFITS, f"{of_shape} {_CYLINDER_CURE}"),
        (max(stretch, 1 / stretch), STRETCHES, f"{unfit}, which hardens like {like}. {cure}{thin}"),
        (misfit, SPECTRUM_MISFITS, f"{of_curve} {cure} Scatter does this too."),
        (abs(added_mm), ADDED_AL_MM, f"{of_filter} {cure}"),
    )
    for value, (_, refused), text in faults:
        if value > refused:
            raise InputError(text)
    used = " The spectrum that fits it best is used."
    warnings = [text + used for value, (doubtful, _), text in faults if value > doubtful]
    if findings["water_shadowed_beside"] > MOST_BESIDE:
        warnings.append(
            "spectrum.water_scan: something besides the cylinder is in the beam, and may bias the "
            f"spectra. {_CYLINDER_CURE}"
        )
    return warnings
