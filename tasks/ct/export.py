"""The `export` stage of CT: it writes the image's files and the report."""

from functools import partial

import numpy as np

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.checks.cupping import about_cupping, may_be_cupped
from sinoflow.pipeline.ct.checks.image import about_image
from sinoflow.pipeline.ct.checks.unseen import partly_seen
from sinoflow.pipeline.ct.layout import Layout
from sinoflow.pipeline.ct.spectral.basis import Materials
from sinoflow.pipeline.ct.spectral.checks import about_metal
from sinoflow.pipeline.ct.spectral.stored import spectra_in
from sinoflow.pipeline.ct.stored import geometry_in, hardening_in
from sinoflow.pipeline.formats.vectors import write_vectors
from sinoflow.pipeline.formats.volume import Box, Volume, blocks_of
from sinoflow.pipeline.grid import Array, Grid
from sinoflow.pipeline.position import Position
from sinoflow.pipeline.report.ct import corrected_section, image_section, solver_sections
from sinoflow.pipeline.report.poses import poses_sections
from sinoflow.pipeline.report.section import Section
from sinoflow.pipeline.report.spectrum import spectrum_section
from sinoflow.pipeline.report.viewer.section import Layer, Viewer
from sinoflow.pipeline.solve.methods import METHODS
from sinoflow.pipeline.spec.output import Output
from sinoflow.pipeline.store.artifact import Artifact
from sinoflow.tasks.exporting import VECTORS, write_results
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


@task(name="export", version=5)
def export(
    job: Job,
    calibrated: Artifact,
    lut: Artifact,
    first: Artifact,
    final: Artifact,
    output: Output,
    position: Position = "HFS",
    spectrum: Artifact | None = None,
    materials: Materials | None = None,
) -> None:
    """Store the image on the grid that was asked for, in each format, and the report."""
    layout = Layout.from_plain(lut.attrs["layout"])
    image = cropped(final, layout.output)
    job.progress(0, 3)
    method, findings = final.attrs["settings"]["method"], calibrated.attrs["findings"]
    images, geometry = {method: image}, geometry_in(calibrated)
    if "costs" in final.attrs:
        images["given start" if "given" in first.attrs else "FBP"] = cropped(first, layout.output)
    extremes = np.array([(block.min(), block.max()) for _, block in blocks_of(image)])
    job.warnings += about_image(extremes, geometry, layout, findings)
    if materials:
        job.warnings += about_metal(materials, float(extremes.max()))
    elif may_be_cupped(geometry, layout, findings, hardening_in(calibrated)):
        middle = image[image.shape[0] // 2 : image.shape[0] // 2 + 1][0]
        job.warnings += about_cupping(middle, calibrated.read(ct_arrays.BLANK))
    marks = Layer("Mark what was not fully seen", partial(partly_seen, geometry, layout))
    viewer = Viewer(images, layout.output, ct_arrays.IMAGE.unit, output.water_per_mm, marks=marks)
    change_unit = "1/mm" if METHODS["ct"][method].stop == "keesing" else "share of the level"
    sections = [
        image_section(viewer),
        corrected_section(findings),
        *_poses(job, calibrated),
        *(
            [spectrum_section(spectra_in(spectrum), materials, spectrum.attrs["findings"])]
            if spectrum and materials
            else []
        ),
        *solver_sections(layout, final.attrs, change_unit),
    ]
    job.progress(2, 3)
    write_results(job, image, layout.output, ct_arrays.IMAGE.unit, output, sections, None, position)


def _poses(job: Job, calibrated: Artifact) -> list[Section]:
    """Store any poses that were found as a file of vectors, and return the report's section."""
    geometry, file, shifts = geometry_in(calibrated), None, None
    if ct_arrays.FOUND_VECTORS in calibrated:
        vectors = calibrated.read(ct_arrays.FOUND_VECTORS)
        write_vectors(job.out.files / (file := VECTORS), vectors, geometry.beam != "parallel")
    if ct_arrays.FOUND_SHIFTS in calibrated:
        shifts = calibrated.read(ct_arrays.FOUND_SHIFTS)
    return poses_sections(geometry, calibrated.attrs["findings"], shifts, file)
