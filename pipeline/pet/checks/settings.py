"""The checks of a scan's settings against its scanner, which need none of its data."""

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.from_table import can_split
from sinoflow.pipeline.pet.geometry.lines import view_count
from sinoflow.pipeline.pet.geometry.scanner import Scanner, arrays_of
from sinoflow.pipeline.pet.projector.choice import field_support
from sinoflow.pipeline.spec.pet import PetScan
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec


def check_settings(scan: PetScan, scanner: Scanner) -> None:
    """Raise an InputError for settings that do not suit the scanner."""
    recon, grid = scan.recon, scan.image.grid(scanner.field())
    if scan.is_aligned and not scanner.insert:
        key = "alignment" if scan.alignment else "given.align"
        raise InputError(f"{key}: the scanner has no insert to align. Remove it.")
    if scan.is_aligned and len(scanner.detectors) > 2:
        raise InputError(
            f"{'alignment' if scan.alignment else 'given.align'}: it finds the pose of one insert, "
            f"and the scanner has {len(scanner.detectors) - 1} further arrays. Remove it, and give "
            "each array its pose."
        )
    limits = scan.data.max_ring_difference
    named = {
        "recon.types": [*(recon.types or ()), *(k for lead in recon.first for k in lead.types)],
        "data.max_ring_difference": set(limits if isinstance(limits, dict) else ()) - {"II", "IS"},
    }
    for key, kinds in named.items():
        for kind in (kind for kind in kinds if kind not in scanner.types):
            need = "a further array" if scanner.insert else "an insert"
            raise InputError(
                f"{key}: {kind} needs {need}, and the scanner has none. Use {scanner.types}."
            )
    is_normalised = recon.normalisation and (scan.normalisation or scan.given.normalise)
    if scan.scanner.fit_attenuation and not is_normalised:
        raise InputError(
            "scanner.fit_attenuation: the fit needs the scan of a known source. Give "
            "[normalisation] and leave recon.normalisation on, or remove the key."
        )
    if recon.method == "fbp":
        _check_fbp(scan, scanner)
    if (recon.subsets or 1) > view_count(scanner):
        raise InputError(
            f"recon.subsets: the scanner has {view_count(scanner)} views. Give no more subsets."
        )
    has_map = BodyFile.of(scan.data) or scan.given.mumap
    if isinstance(recon.scatter, str) and not (has_map or scan.given.scatter):
        raise InputError(
            "recon.scatter: scatter needs an attenuation map. Give data.mu_map or data.ct."
        )
    check_grid(grid, scanner, scan.data.field_radius_mm)


def check_grid(grid: Grid, scanner: Scanner, radius_mm: float | None, name: str = "image") -> None:
    """Raise an InputError for a grid that is absurdly fine, or that no line crosses."""
    pitch_mm = min(min(detector.crystal_mm[:2]) for detector in scanner.detectors)
    if min(grid.voxel_mm) < pitch_mm / 100:
        raise InputError(
            f"{name}.voxel_mm: {min(grid.voxel_mm):g} mm is under a hundredth of the crystals' "
            f"pitch, {pitch_mm:g} mm. Check that all lengths are in mm."
        )
    low_mm, high_mm = scanner.z_range_mm
    along = grid.low_edge_mm(2) < high_mm and 2 * grid.centre_mm[2] - grid.low_edge_mm(2) > low_mm
    if not (along and field_support(scanner, grid, radius_mm).any()):
        raise InputError(
            f"{name}: the grid lies outside the scanner's field. Check centre_mm, which is in mm."
        )


def about_slow_kernel(spec: ScannerSpec) -> list[str]:
    """Return a warning if a table takes the general kernel, but need not."""
    if not can_split(spec):
        return []
    return [
        f"scanner.split: the crystals of {spec.table} form no rings, but parts of them repeat "
        "along z. `--set scanner.split=true` makes each part an array, for the much faster "
        "factorised kernel."
    ]


def _check_fbp(scan: PetScan, scanner: Scanner) -> None:
    """Raise an InputError for what filtered back-projection cannot use."""
    used = {index for kind in scan.recon.types or scanner.types for index in arrays_of(kind)}
    if not all(scanner.detectors[index].has_rings for index in used):
        raise InputError(
            "recon.method: 'fbp' needs crystals in rings. Set scanner.split = true if parts of the "
            "table repeat along z, or use method 'auto'."
        )
    for key in "first", "resolution_fwhm_mm":
        if getattr(scan.recon, key):
            raise InputError(f"recon.{key}: 'fbp' does not iterate, and cannot use it. Remove it.")
