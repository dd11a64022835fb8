"""Opens the cluster that the user asked for: this machine's cores, or a Dask scheduler."""

from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import machine_cores
from sinoflow.pipeline.parallel.memory import Cap


def open_cluster(
    workers: int | None = None, scheduler: str | None = None, cap: Cap | None = None
) -> Cluster:
    """Return `workers` of this machine's cores, or the Dask cluster at an address."""
    if workers is not None and workers < 1:
        raise InputError(f"workers must be 1 or more, not {workers}.")
    workers = min(workers or machine_cores(), cap.most_cores) if cap else workers
    if not scheduler:
        return Cluster(workers, cap)
    from sinoflow.pipeline.parallel.remote import connect

    return connect(scheduler, workers, cap)
