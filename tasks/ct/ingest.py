"""The `ingest` stage of CT: it copies the raw frames into the store."""

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.ct.preprocess.weights import findings_of
from sinoflow.pipeline.ct.stored import chunks_of_frames
from sinoflow.pipeline.formats.frames import Stack
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="ingest", version=1)
def ingest(job: Job, data: CtData, is_reordered: bool = False, has_stacks: bool = False) -> None:
    """Store the frames in their own type, a few at a time, with the flat and dark."""
    # The flags only change the key. Release 0.1.0 read reordered files in their stored order, and
    # took the plain mean of a stack of flats or darks.
    frames = Frames.open(data)
    job.out.attrs["detector"] = frames.detector
    stacks = {ct_arrays.VIEWS.in_unit("counts" if data.counts else "1"): frames.views}
    if "scatter" in frames.fields and frames.fields["scatter"].shape[0] > 1:
        stacks[ct_arrays.RAW_SCATTER] = frames.fields["scatter"]
    elif data.scatter:
        job.out.write(ct_arrays.ONE_SCATTER, frames.field("scatter").frame[None])
    if frames.has_own_flats:
        stacks[ct_arrays.OWN_FLATS] = frames.fields["flat"]
    chunks = chunks_of_frames(frames.shape)
    for declared, stack in stacks.items():
        for start, block in frames.chunks(stack, multiple=chunks[0]):
            job.progress(start, frames.shape[0])
            if start == 0:
                array = job.out.create(declared, frames.shape, block.dtype, chunks)
            array[start : start + len(block)] = block
    if weights := frames.weights:
        _write_weights(job, weights, chunks)
    if data.counts:
        flat, dark, findings, warnings = frames.flat_and_dark()
        job.out.attrs["findings"] = job.out.attrs.get("findings", {}) | findings
        job.out.write(ct_arrays.FLAT, flat)
        job.out.write(ct_arrays.DARK, dark)
        job.warnings += warnings


def _write_weights(job: Job, weights: Stack, chunks: tuple[int, int, int]) -> None:
    job.out.attrs["findings"], warnings = findings_of(weights)
    job.warnings += warnings
    if weights.shape[0] == 1:
        job.out.write(ct_arrays.ONE_WEIGHT, weights.read(0, 1))
        return
    array = job.out.create(ct_arrays.RAW_WEIGHTS, weights.shape, "float32", chunks)
    for start in range(0, weights.shape[0], chunks[0]):
        job.progress(start, weights.shape[0], "weights")
        block = weights.read(start, start + chunks[0])
        array[start : start + len(block)] = block
