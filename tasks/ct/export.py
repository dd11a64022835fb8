"""The `export` stage of CT: it writes the image's files and the report."""

from functools import partial

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.checks.image import about_image
from sinoflow.pipeline.ct.checks.unseen import partly_seen
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.stored import geometry_in
from sinoflow.pipeline.formats.volume import Box, Volume
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.report.ct import ct_sections
from sinoflow.pipeline.report.figures import Glimpse
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import write_results
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


def cropped(artifact: Artifact, output: Grid) -> Volume:
    """Return the part of a stored image that lies on the output grid."""
    grid = Grid(**artifact.attrs["grid"])
    starts = [
        round((output.low_edge_mm(a) - grid.low_edge_mm(a)) / grid.voxel_mm[a]) for a in (2, 1, 0)
    ]

    def read(box: Box) -> Array:
        index = (slice(s + own.start, s + own.stop) for s, own in zip(starts, box, strict=True))
        return artifact.read(ct_arrays.IMAGE, tuple(index))

    return Volume(output.shape, read)


@task(name="export", version=3)
def export(
    job: Job,
    calibrated: Artifact,
    lut: Artifact,
    first: Artifact,
    final: Artifact,
    output: Output,
    position: Position = "HFS",
) -> None:
    """Store the image on the grid that was asked for, in each format, and the report."""
    layout = Layout.from_plain(lut.attrs["layout"])
    image = cropped(final, layout.output)
    job.progress(0, 3)
    glimpse = Glimpse.of(image)
    name = "given start" if "given" in first.attrs else "FBP"
    beside = {name: Glimpse.of(cropped(first, layout.output))} if "costs" in final.attrs else {}
    settings, findings = final.attrs["settings"], calibrated.attrs["findings"]
    costs, changes = final.attrs.get("costs", []), final.attrs.get("changes", [])
    geometry = geometry_in(calibrated)
    job.warnings += about_image(glimpse.extremes, geometry, layout, findings)
    marked = partial(partly_seen, geometry, layout)
    sections = ct_sections(glimpse, beside, layout, marked, settings, costs, changes, findings)
    job.progress(2, 3)
    write_results(job, image, layout.output, ct_arrays.IMAGE.unit, output, sections, None, position)
