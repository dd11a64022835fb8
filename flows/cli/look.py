"""`sinoflow look` shows a few CT slices in seconds, and the middle one at several offsets."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from sinoflow.flows.output.folder import check_free, make_folder, write_whole
from sinoflow.flows.scans import load
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.ct import advice
from sinoflow.pipeline.ct.checks.axis import about_offset, found_offset
from sinoflow.pipeline.ct.look import slices_of
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.parallel.memory import Cap
from sinoflow.pipeline.report.figures import new_figure, show_plane, window
from sinoflow.pipeline.report.page import page
from sinoflow.pipeline.report.section import Section, png_base64

MOST_OFFSETS = 30


def look(
    scan: Path,
    out: Path | None,
    protocol: Path | None,
    settings: Sequence[str],
    offsets: str | None,
    memory: str | None,
) -> None:
    """Write look.html into `out`, and print the offset that fits best.

    `offsets` is FIRST:LAST:STEP, in channels of the whole detector. By default six offsets around
    the scan's own are shown.
    """
    loaded = load(scan, settings, protocol)
    if loaded.spec.modality != "ct":
        raise InputError(f"{scan} is a PET scan, and `look` is for CT. Use `sinoflow run`.")
    if given := ", ".join(f"given.{stage}" for stage in loaded.spec.given.files):
        raise InputError(
            f"{scan}: `look` works from the raw files, and cannot use {given}. Remove that, or use "
            "`sinoflow run` with recon.method=fbp."
        )
    trials = _parsed(offsets) if offsets else None
    out = out or Path(f"{loaded.name}-out")
    check_free(out / "look.html")
    slices = slices_of(loaded.spec, Cap.of(memory))
    middle = slices[len(slices) // 2]
    mismatch, framing = middle.mismatch(), middle.framing
    best = found_offset(mismatch)
    kept_offset, notes = about_offset(mismatch, best, framing)
    offset = framing.spec_offset(kept_offset)
    if trials is None:
        trials = offset + framing.bin[1] * np.array([-2, -1, -0.5, 0.5, 1, 2])
    along = [(f"z = {s.grid.centre_mm[2]:.4g} mm", s.image(offset), s.grid) for s in slices]
    across = [(f"offset {trial:.2f}", middle.image(trial), middle.grid) for trial in trials]
    found = "The scan measures no line twice alike."
    if best is not None:
        found = f"The data fit {framing.spec_offset(best):.2f} best."
    sections = [
        _sheet(f"Slices at an offset of {offset:.2f}", "", along),
        _sheet("The middle slice at other offsets", f"A wrong one doubles edges. {found}", across),
    ]
    warnings = [*loaded.notes, *advice.about_angles(middle.geometry), *notes]
    path = make_folder(out) / "look.html"
    write_whole(path, page(loaded.name, sections, warnings))
    for text in *(f"warning: {warning}" for warning in warnings), found, f"wrote {path}":
        tell(text)


def _parsed(text: str) -> Array:
    try:
        first, last, step = map(float, text.split(":"))
        count = round((last - first) / step) + 1
    except (ValueError, ZeroDivisionError, OverflowError):
        count = 0
    if not 0 < count <= MOST_OFFSETS:
        raise InputError(
            f"--offsets {text}: write FIRST:LAST:STEP, for at most {MOST_OFFSETS} offsets."
        )
    return np.asarray(first + step * np.arange(count))


def _sheet(title: str, text: str, images: list[tuple[str, Array, Grid]]) -> Section:
    rows, columns = -(-len(images) // 3), min(len(images), 3)
    figure, (low, high) = new_figure(4.4 * columns, 4.3 * rows), window(images[len(images) // 2][1])
    for n, (name, image, grid) in enumerate(images, 1):
        axes = figure.add_subplot(rows, columns, n)
        show_plane(axes, image, grid, 2, 0, vmin=low, vmax=high)
        axes.set_title(name)
    return Section(title, text, png_base64(figure))
