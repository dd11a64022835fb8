"""The `ingest` stage of CT: it copies the raw frames into the store."""

from sinoflow.data_specs import ct_arrays
from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.tasks.stage import Job
from sinoflow.tasks.task import task


@task(name="ingest", version=1)
def ingest(job: Job, data: CtData, is_reordered: bool = False) -> None:
    """Store the frames in their own type, a chunk of views at a time, with the flat and dark."""
    # `is_reordered` only changes the key: release 0.1.0 read such files in their stored order.
    frames = Frames.open(data)
    job.out.attrs["detector"] = frames.detector
    stacks = {ct_arrays.VIEWS.in_unit("counts" if data.counts else "1"): frames.views}
    if "scatter" in frames.fields and frames.fields["scatter"].shape[0] > 1:
        stacks[ct_arrays.RAW_SCATTER] = frames.fields["scatter"]
    elif data.scatter:
        job.out.write(ct_arrays.ONE_SCATTER, frames.field("scatter")[None])
    for declared, stack in stacks.items():
        for start, chunk in frames.chunks(stack):
            job.progress(start, frames.shape[0])
            if start == 0:
                array = job.out.create(declared, frames.shape, chunk.dtype, chunk.shape)
            array[start : start + len(chunk)] = chunk
    if data.counts:
        job.out.write(ct_arrays.FLAT, frames.field("flat"))
        job.out.write(ct_arrays.DARK, frames.field("dark"))
