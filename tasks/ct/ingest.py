"""The `ingest` stage of CT: it copies the raw frames into the store."""

from sinoflow.pipeline.ct.preprocess.ingest import Frames
from sinoflow.pipeline.spec.ct import CtData
from sinoflow.tasks.stage import Job, stage

RAW_AXES, AXES = ("view", "row", "channel"), ("view", "channel", "row")


@stage("ingest", version=1)
def ingest(job: Job, data: CtData) -> None:
    frames = Frames.open(data)
    stacks = {"views": frames.views}
    if "scatter" in frames.fields and frames.fields["scatter"].shape[0] > 1:
        stacks["scatter"] = frames.fields["scatter"]
    elif data.scatter:
        job.out.write("scatter", frames.field("scatter")[None], RAW_AXES, "counts")
    for name, stack in stacks.items():
        for start, chunk in frames.chunks(stack):
            job.progress(start, frames.shape[0])
            if start == 0:
                unit = "counts" if data.counts else "1"
                array = job.out.create(name, frames.shape, chunk.dtype, RAW_AXES, unit, chunk.shape)
            array[start : start + len(chunk)] = chunk
    for name in ("flat", "dark") if data.counts else ():
        job.out.write(name, frames.field(name), RAW_AXES[1:], "counts")
