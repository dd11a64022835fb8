"""A scan with several bed positions, as the scans of one bed each."""

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.pet.geometry.scanner import Scanner
from sinoflow.pipeline.pet.series.beds import part_of_bed
from sinoflow.pipeline.spec.image import Image
from sinoflow.pipeline.spec.pet import PetScan

OF_ALL_BEDS = "align", "normalise", "timing"  # the stages that do not depend on the bed


def bed_scans(scan: PetScan, scanner: Scanner) -> list[tuple[PetScan, bool]]:
    """Return each bed's scan, with its grid in the scanner's frame, and if it sees the image.

    `scan` must have its whole grid. The post-filter is left to the joined image.
    """
    data, output, found = scan.data, scan.image.grid(scanner.field()), []
    assert data.beds_mm
    if given := sorted(scan.given.files.keys() - set(OF_ALL_BEDS)):
        raise InputError(
            f"given.{given[0]}: it holds one bed, and data.beds_mm has several. Remove it."
        )
    if data.bed_starts_s:
        refuse_shared_table(shared_table(scan), "data.bed_starts_s says so")
    windows_s = data.beds_s or [data.time_window_s] * len(data.beds_mm)
    files = zip(_of_each_bed(scan, "events"), _of_each_bed(scan, "singles"), strict=True)
    for bed_mm, window_s, (events, singles) in zip(data.beds_mm, windows_s, files, strict=True):
        own = {"events": events, "singles": singles, "time_window_s": window_s}
        own |= dict.fromkeys(("beds_mm", "beds_s", "bed_starts_s"))
        grid = part_of_bed(output, scanner.z_range_mm, bed_mm)
        update = {
            "data": data.model_copy(update=own),
            "image": Image.of(grid or scanner.field(data.field_radius_mm)),
            "recon": scan.recon.model_copy(update={"post_filter_mm": 0}),
        }
        found.append((scan.model_copy(update=update), bool(grid)))
    if not any(sees for _, sees in found):
        raise InputError("image: the grid lies outside all of data.beds_mm. Check centre_mm.")
    return found


def shared_table(scan: PetScan) -> str | None:
    """Return the key of a table of times that all beds read, if there is one."""
    if scan.data.gates and scan.data.gates.signal:
        return "data.gates.signal"
    if scan.data.motion:
        return "data.motion"
    singles = scan.data.singles
    return "data.singles" if singles and len(singles.named_files()) == 1 else None


def refuse_shared_table(key: str | None, evidence: str) -> None:
    """Raise an InputError if beds with clocks of their own have a `shared_table`."""
    if key:
        other = ", or give a file of singles for each bed" * (key == "data.singles")
        raise InputError(
            f"{key}: all beds read it, but each has a clock of its own: {evidence}. Put the events "
            f"of all beds on the table's clock{other}."
        )


def _of_each_bed(scan: PetScan, key: str) -> list[Source | None]:
    """Return the file of a key of [data] for each bed. A pattern's files are in natural order."""
    source, count = getattr(scan.data, key), len(scan.data.beds_mm or ())
    if not source or (key == "events" and scan.data.beds_s):
        return [source] * count
    files = source.named_files()
    if len(files) == count:
        return [source.at(file) for file in files]
    if len(files) == 1 and key != "events":
        return [source] * count
    cure = "give each bed's times as beds_s" if len(files) == 1 else "change beds_mm"
    raise InputError(
        f"data.{key}: {source} names {len(files)} file{'s' * (len(files) > 1)}, and data.beds_mm "
        f"has {count} beds. Give a pattern such as bed-*.h5 with one file for each, or {cure}."
    )
