"""A PET scanner's resolution and image quality, after NEMA NU 2 and NU 4."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from sinoflow.flows.studies.lab import Lab, Outcome, shape
from sinoflow.flows.studies.scanners import NEMA_SCANNERS
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.analytic.sampling import MissingAngles, is_enclosed
from sinoflow.pipeline.pet.geometry.scanner import Scanner, build_scanner
from sinoflow.pipeline.quality import nema
from sinoflow.pipeline.spec.load import read_tables
from sinoflow.pipeline.spec.pet import PetData
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.spec.shapes import Shape
from sinoflow.pipeline.table import Table, Triple
from sinoflow.pipeline.validation import case_folded, checked

BINNING_KEYS = {"max_ring_difference", "span", "field_radius_mm"}
ENERGY_KEYS = {"energy_window_kev", "energy_resolution"}
#: Each standard's offsets of the sources from the axis in mm, and their share of the length off
#: the middle.
SOURCES = {"NU 2": ((10, 100, 200), 3 / 8), "NU 4": ((5, 10, 15, 25), 1 / 4)}
SOURCE_MM, DURATION_S, SHORTEST_MM = 0.3, 100, 50
NO_LIMIT = "NEMA sets no limit"
ITERATED = (
    "OSEM narrows a lone source far below what the scanner resolves, so do not compare these "
    "widths with FBP's."
)


class _Stated(Table):
    """What the study takes from a spec."""

    scanner: ScannerSpec
    data: PetData


@dataclass(frozen=True)
class _Subject:
    """The scanner that is measured, with the tables that a simulation of it needs."""

    scanner: Scanner
    table: dict[str, object]
    binning: dict[str, object]
    energy: dict[str, object]
    radius_mm: float
    """That of the field."""

    @property
    def length_mm(self) -> float:
        """The length of the field."""
        return float(np.ptp(self.scanner.z_range_mm))

    @property
    def centre_mm(self) -> Triple:
        """The middle of the field."""
        return self.scanner.field().centre_mm

    @property
    def standard(self) -> str:
        """NU 2 if its phantom fits into the field, and else NU 4."""
        return "NU 2" if self.radius_mm > nema.BODY_MM[0] / 2 else "NU 4"


def study(lab: Lab) -> None:
    """Measure the widths of point sources by FBP, and the image quality by the default method."""
    subject = _subject(lab)
    _resolution(lab, subject)
    if subject.length_mm < SHORTEST_MM or subject.radius_mm < nema.MOUSE_MM[0] / 2:
        text = (
            f"It is not measured, as the phantoms need a field {SHORTEST_MM} mm long and "
            f"{nema.MOUSE_MM[0]} mm wide"
        )
        size_mm = subject.length_mm, 2 * subject.radius_mm
        lab.claim("Image quality", NO_LIMIT, text + ", and this is {:.0f} by {:.0f} mm", *size_mm)
    else:
        (_body if subject.standard == "NU 2" else _mouse)(lab, subject)


def _subject(lab: Lab) -> _Subject:
    """Return the user's scanner, or else that of the study's size."""
    path = lab.scanner or Path()
    if lab.scanner and not (path.suffix.lower() == ".toml" and path.is_file()):
        raise InputError(
            f"--scanner: {path} is no .toml file. Name a spec with a [scanner]. `sinoflow init` "
            "writes one from a scanner's file."
        )
    tables = read_tables(path) if lab.scanner else {"scanner": NEMA_SCANNERS[lab.size]}
    tables = case_folded(tables, path)
    settings = [own for name in ("simulation", "data") if isinstance(own := tables.get(name), dict)]
    data = {key: own[key] for own in settings for key in BINNING_KEYS | ENERGY_KEYS if key in own}
    stated = checked(
        _Stated, {k: tables[k] for k in tables if k == "scanner"} | {"data": data}, path
    )
    # A simulated scanner is just as it is described, so there is nothing to fit.
    table = stated.scanner.model_dump(
        mode="json", exclude_defaults=True, exclude={"fit_attenuation"}
    )
    binning, energy = (
        stated.data.model_dump(mode="json", include=keys, exclude_defaults=True)
        for keys in (BINNING_KEYS, ENERGY_KEYS)
    )
    scanner = build_scanner(stated.scanner)
    radius_mm = stated.data.field_radius_mm or scanner.field_radius_mm
    return _Subject(scanner, table, binning, energy, radius_mm)


def _resolution(lab: Lab, subject: _Subject) -> None:
    """Scan one point source at a time, each on +x, so that x is radial and y is tangential."""
    offsets_mm, share = SOURCES[subject.standard]
    offsets_mm = tuple(mm for mm in offsets_mm if mm < 0.9 * subject.radius_mm) or (0,)
    offsets_mm = offsets_mm[:: lab.pick(max(len(offsets_mm) - 1, 1), 1, 1)]
    has_rings = all(detector.has_rings for detector in subject.scanner.detectors)
    recon: dict[str, object] = {"method": "fbp" if has_rings else "osem"}
    widths, notes = {}, dict[str, None]()
    for z_mm in 0, share * subject.length_mm:
        for x_mm in offsets_mm:
            scan = _point_scan(lab, subject, np.add(subject.centre_mm, (x_mm, 0, z_mm)).tolist())
            try:
                done = lab.reconstruct(scan, None, compare=False, extend="none", **recon)
            except MissingAngles:
                recon["method"] = "osem"
                done = lab.reconstruct(scan, None, compare=False, extend="none", **recon)
            widths[z_mm, x_mm] = nema.point_widths_mm(done.image, done.grid)
            notes |= dict.fromkeys(text for text in done.run.record["warnings"] if "FBP" in text)
    method, limit = "FBP", NO_LIMIT
    if recon["method"] != "fbp":
        method, notes = "OSEM, since FBP cannot take this scanner", {ITERATED: None}
        limit = "NEMA asks for FBP, whose widths are larger"
    elif any(is_enclosed(array, subject.scanner) for array in subject.scanner.detectors):
        method = "FBP, without the arrays that lie inside the others"
    for (z_mm, x_mm), found in widths.items():
        lab.claim(
            f"{subject.standard}, by {method}: radial, tangential and axial FWHM, then FWTM, at "
            f"{x_mm} mm from the axis and {z_mm:.0f} mm from the middle",
            limit,
            "{:.2f}, {:.2f}, {:.2f}; {:.2f}, {:.2f}, {:.2f} mm",
            *found.ravel(),
        )
    panels = []
    for row, label in enumerate(("FWHM (mm)", "FWTM (mm)")):
        means = np.reshape(list(widths.values()), (2, -1, 2, 3)).mean(axis=0)[:, row].T
        names = "radial", "tangential", "axial"
        curves = {name: (offsets_mm, values) for name, values in zip(names, means, strict=True)}
        panels.append(("distance from the axis (mm)", label, curves))
    text = f"By {method}, as the mean of both places along z. The sources are in air."
    lab.plot("Spatial resolution", " ".join([text, *notes]), panels)


def _point_scan(lab: Lab, subject: _Subject, at_mm: list[float]) -> Path:
    """Return a scan of one source, with an image of ten crystals around it in sixths of one."""
    pitch_mm, pitch_z_mm, _ = subject.scanner.detectors[0].crystal_mm
    bq_per_ml = lab.pick(1e6, 5e6, 2e7) / DURATION_S / (np.pi / 6 * SOURCE_MM**3 / 1000)
    voxel_mm = [pitch_mm / 6, pitch_mm / 6, pitch_z_mm / 6]
    return lab.simulate(
        "pet",
        scanner=subject.table,
        shapes=[shape("ellipsoid", (SOURCE_MM,) * 3, at_mm, bq_per_ml=bq_per_ml)],
        simulation={"duration_s": DURATION_S, "scatter": lab.size != "tiny", **subject.energy},
        image={"size": [61] * 3, "voxel_mm": voxel_mm, "centre_mm": at_mm},
        data=subject.binning,
    )


def _phantom_image(
    lab: Lab, subject: _Subject, shapes: list[Shape], duration_s: float, size_mm: Triple
) -> Outcome:
    """Return the default reconstruction of a phantom, within `size_mm` about the field's middle."""
    voxel_mm = subject.scanner.field().voxel_mm
    size = 2 * np.ceil(np.divide(size_mm, voxel_mm) / 2 - 0.5) + 1  # a slice lies in the middle
    scan = lab.simulate(
        "pet",
        scanner=subject.table,
        shapes=[solid.model_dump(mode="json") for solid in shapes],
        simulation={"duration_s": duration_s, "scatter": lab.size != "tiny", **subject.energy},
        image={
            "size": size.astype(int).tolist(),
            "voxel_mm": voxel_mm,
            "centre_mm": subject.centre_mm,
        },
        data=subject.binning,
    )
    return lab.reconstruct(scan, None, compare=False)


def _about(done: Outcome) -> str:
    """Return words on the counts of a phantom's image, and any warnings about it."""
    kept = done.run.artifacts["ingest"].attrs["kept"].values()
    prompts = sum(tally["prompts"] for tally in kept)
    return " ".join([f"Method 'auto', on {prompts:,} prompts.", *done.run.record["warnings"]])


def _body(lab: Lab, subject: _Subject) -> None:
    """Measure NU 2's contrast recovery, background variability and residual error in the lung."""
    shapes, length_mm = nema.body_phantom(subject.centre_mm, 5300), min(subject.length_mm, 84)
    done = _phantom_image(lab, subject, shapes, lab.pick(0.5, 4, 60), (310, 240, length_mm))
    found, each = (
        nema.body_quality(done.image, done.grid, subject.centre_mm),
        ", ".join(["{:.0%}"] * 6),
    )
    named = f"for spheres of {', '.join(map(str, nema.SPHERES_MM))} mm"
    lab.claim(f"NU 2: contrast recovery {named}", "ideally 100%", each, *found.contrast_recovery)
    form = ", ".join(["{:.1%}"] * 6)
    lab.claim(
        f"NU 2: background variability {named}", "ideally 0", form, *found.background_variability
    )
    lab.claim("NU 2: residual error in the lung", "ideally 0", "{:.1%}", found.lung_residual)
    shown = {"The spheres' plane": done.image / np.median(done.image)}
    lab.pictures("Image quality", _about(done), shown, done.grid, (0, nema.RATIO))


def _mouse(lab: Lab, subject: _Subject) -> None:
    """Measure NU 4's recovery coefficients, uniformity and spill-over ratios."""
    shapes = nema.mouse_phantom(subject.centre_mm, 1.8e5)  # 3.7 MBq
    done = _phantom_image(lab, subject, shapes, lab.pick(3, 30, 1200), (38, 38, 52))
    found = nema.mouse_quality(done.image, done.grid, subject.centre_mm)
    named = f"for rods of {', '.join(map(str, nema.RODS_MM))} mm"
    lab.claim(f"NU 4: recovery {named}", "ideally 1", ", ".join(["{:.2f}"] * 5), *found.recovery)
    lab.claim(
        "NU 4: standard deviation in the uniform part", "ideally 0", "{:.1%}", found.uniformity
    )
    spill_over = found.spill_over.values()
    lab.claim("NU 4: spill-over into water and air", "ideally 0", "{:.1%}, {:.1%}", *spill_over)
    image, z_mm = done.image / np.percentile(done.image, 90), done.grid.axis_mm(2)
    parts = {"Rods": nema.RODS_Z_MM, "Uniform": nema.UNIFORM_Z_MM, "Cold": nema.COLD_Z_MM}
    shown = {
        name: image[abs(z_mm - subject.centre_mm[2] - at_mm) < 5].mean(axis=0, keepdims=True)
        for name, at_mm in parts.items()
    }
    text = f"{_about(done)} Each picture is the mean over 10 mm."
    lab.pictures("Image quality", text, shown, done.grid.part(2, 0, 1), (0, 1.3))
