"""The public `PetScanner`, and what the other functions on arrays know of it."""

import os
from dataclasses import dataclass, replace
from functools import cached_property

from sinoflow.pipeline.arguments import as_arguments, check_kind
from sinoflow.pipeline.errors import InvalidValue, suggestion
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.linear.contract import frozen
from sinoflow.pipeline.pet.arrays.crystals import TABLE_NAME, crystal_table
from sinoflow.pipeline.pet.geometry.lines import Binning, Lines, build_lines
from sinoflow.pipeline.pet.geometry.scanner import Scanner, bounded_field, build_scanner
from sinoflow.pipeline.pet.listmode.choice import tof_settings
from sinoflow.pipeline.pet.listmode.times import TofSettings
from sinoflow.pipeline.pet.sorting import BinFinder
from sinoflow.pipeline.spec.pet import Energy, PetData, PetRecon, PetScan
from sinoflow.pipeline.spec.pet_scanner import ScannerSpec
from sinoflow.pipeline.validation import checked_arguments

#: The keys of [data] that describe the scanner, and not one scan.
DATA_KEYS = {
    *("field_radius_mm", "max_ring_difference", "span"),
    *("tof_fwhm_ps", "tof_bin_ps", "tof_window_ps"),
    *Energy.model_fields,
}
SCANNER_KEYS = set(ScannerSpec.model_fields) - {"fit_attenuation"}


@dataclass(frozen=True, eq=False)
class Setup:
    """A scanner and its lines. `scan` has the tables that describe them, and names no data."""

    scan: PetScan
    scanner: Scanner

    @cached_property
    def lines(self) -> dict[str, Lines]:
        """The lines of each type that has any."""
        return build_lines(self.scanner, Binning.of(self.scan.data))

    @cached_property
    def finder(self) -> BinFinder:
        """What finds an event's bin."""
        return BinFinder(self.scanner, self.lines)

    @property
    def radius_mm(self) -> float:
        """The radius of the field."""
        return self.scan.data.field_radius_mm or self.scanner.field_radius_mm

    def shape(self, kind: str) -> tuple[int, int, int]:
        """Return the shape of a type's (view, radial bin, plane) sinogram."""
        lines = self.lines[kind]
        return lines.views, lines.radial_bins, lines.planes

    def tof(self) -> TofSettings:
        """Return the settings for times of flight, or raise an InputError if there are none."""
        scan = self.scan.model_copy(update={"recon": PetRecon(tof=True)})
        if settings := tof_settings(scan, list(self.lines)):
            return settings
        raise InvalidValue(
            "tof_ps: times of flight need their resolution. Give the PetScanner a tof_fwhm_ps, "
            "which is the FWHM of the difference of two arrivals."
        )

    def with_merge(self, merge: tuple[int, int]) -> "Setup":
        """Return the same scanner with merged crystals in its sinograms."""
        spec = self.scan.scanner.model_copy(update={"merge": merge})
        scan = self.scan.model_copy(update={"scanner": spec})
        return replace(self, scan=scan, scanner=self.scanner.unmerged.with_merge(*merge))


class PetScanner:
    """A PET scanner's crystals, and the lines between them that it records.

    Give a `preset`, `arrays` or a `table`. The keywords are the keys of [scanner], and those of
    [data] that describe a scanner: `field_radius_mm`, `max_ring_difference`, `span`, `tof_fwhm_ps`,
    `tof_bin_ps`, `tof_window_ps`, `energy_window_kev` and `energy_resolution`. A `table` is a file,
    a (crystal, 3) array of positions in mm, or a dict of the columns that a file would have.
    """

    def __init__(self, preset: str | None = None, **keys: object) -> None:
        known, table = DATA_KEYS | SCANNER_KEYS, None
        keys = {name.lower(): value for name, value in keys.items()}
        for name in keys.keys() - known:
            raise InvalidValue(f"PetScanner: unknown key '{name}'. {suggestion(name, known)}")
        stated = {name: keys.pop(name) for name in DATA_KEYS & keys.keys()}
        with as_arguments():
            if not isinstance(given := keys.get("table"), str | os.PathLike | None):
                table, keys["table"] = crystal_table(given), Source(TABLE_NAME)
            spec = checked_arguments(ScannerSpec, keys | {"preset": preset}, "PetScanner")
            if table is not None:  # so that messages name the argument, and no folder
                spec = spec.model_copy(update={"table": Source(TABLE_NAME)})
            data = checked_arguments(PetData, spec.preset_data | stated, "PetScanner")
            scan = PetScan.model_construct(scanner=spec, data=data)
            self._setup = Setup(scan, build_scanner(spec, table))
            self._types = tuple(self._setup.lines)

    @cached_property
    def positions_mm(self) -> Array:
        """The x, y and z of each crystal's centre, as (crystal, 3). Events name a row of it."""
        return frozen(self._setup.scanner.unmerged.table().positions_mm)

    @property
    def types(self) -> tuple[str, ...]:
        """The types of coincidence, each with a sinogram of its own. One array has only "SS"."""
        return self._types

    @property
    def grid(self) -> Grid:
        """A grid that covers the field, with voxels of about half a crystal."""
        return bounded_field(self._setup.scanner.unmerged, self._setup.radius_mm)

    def __repr__(self) -> str:
        return f"<PetScanner of {len(self.positions_mm):,} crystals: {', '.join(self.types)}>"


def setup_of(scanner: PetScanner, caller: str) -> Setup:
    """Return the inside of a scanner that a user has passed."""
    check_kind(scanner, PetScanner, f"{caller}: scanner")
    return scanner._setup
