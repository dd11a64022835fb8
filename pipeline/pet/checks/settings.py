"""The checks of a scan's settings against its scanner, which need none of its data."""

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.pet.corrections.maps import BodyFile
from sinoflow.pipeline.pet.geometry.lines import view_count
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.projector.choice import field_support
from sinoflow.pipeline.spec.pet import PetScan


def check_settings(scan: PetScan, scanner: Scanner) -> None:
    """Raise an InputError for settings that do not suit the scanner."""
    recon, grid = scan.recon, scan.image.grid(scanner.field())
    if scan.is_aligned and not scanner.insert:
        key = "alignment" if scan.alignment else "given.align"
        raise InputError(f"{key}: the scanner has no insert to align. Remove it.")
    for kind in *(recon.types or ()), *(kind for lead in recon.first for kind in lead.types):
        if kind not in scanner.types:
            raise InputError(
                f"recon.types: {kind} needs an insert, and the scanner has none. Use ['SS']."
            )
    if (recon.subsets or 1) > view_count(scanner):
        raise InputError(
            f"recon.subsets: the scanner has {view_count(scanner)} views. Give no more subsets."
        )
    has_map = BodyFile.of(scan.data) or scan.given.mumap
    if isinstance(recon.scatter, str) and not (has_map or scan.given.scatter):
        raise InputError(
            "recon.scatter: scatter needs an attenuation map. Give data.mu_map or data.ct."
        )
    pitch_mm = min(min(detector.crystal_mm[:2]) for detector in scanner.detectors)
    if min(grid.voxel_mm) < pitch_mm / 100:
        raise InputError(
            f"image.voxel_mm: {min(grid.voxel_mm):g} mm is under a hundredth of the crystals' "
            f"pitch, {pitch_mm:g} mm. Check that all lengths are in mm."
        )
    low_mm, high_mm = scanner.z_range_mm
    along = grid.low_edge_mm(2) < high_mm and 2 * grid.centre_mm[2] - grid.low_edge_mm(2) > low_mm
    if not (along and field_support(scanner, grid, scan.data.field_radius_mm).any()):
        raise InputError(
            "image: the grid lies outside the scanner's field. Check centre_mm, which is in mm."
        )
