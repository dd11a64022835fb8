import threading

import numpy as np
import pytest

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.execute import execute
from sinoflow.tasks.stage import Stage
from sinoflow.tasks.work import Stopped, Work


def work_of(last, folder, count):
    work = Work(last.lineage(), Store(folder), Cluster(count))
    work.start()
    return work


def joined(*steps):
    return Stage("last", 1, lambda job, *inputs: None)(*steps)


@pytest.mark.parametrize(("budget", "shares"), [(2, [1, 1]), (5, [2, 3])])
def test_independent_stages_run_side_by_side_and_share_the_cores(tmp_path, budget, shares):
    together, seen = threading.Barrier(2, timeout=60), []

    def side(job, _):
        together.wait()
        job.progress(0, 1)
        seen.append(cores())
        together.wait()

    last = joined(Stage("side", 1, side)(0), Stage("side", 1, side)(1))
    work_of(last, tmp_path, budget).submit(last).result()
    assert sorted(seen) == shares


def test_one_core_runs_one_stage_at_a_time(tmp_path):
    inside, overlapped = threading.Lock(), threading.Event()

    def side(job, _):
        if not inside.acquire(blocking=False):
            overlapped.set()
        overlapped.wait(0.2)
        inside.release()

    last = joined(*(Stage("side", 1, side)(n) for n in range(3)))
    work_of(last, tmp_path, 1).submit(last).result()
    assert not overlapped.is_set()


def test_a_failure_stops_the_stage_beside_it_and_nothing_is_kept(tmp_path):
    def endless(job):
        while True:
            job.progress(0, 1)

    def bad(job):
        raise InputError("the cause")

    other = Stage("endless", 1, endless)()
    work = work_of(joined(other, Stage("bad", 1, bad)()), tmp_path, 2)
    assert isinstance(work.submit(other).exception(), Stopped)
    assert str(work.failure) == "the cause" and not (tmp_path / "artifacts").exists()


def test_an_input_that_loses_a_chunk_under_a_running_stage_is_recomputed(tmp_path):
    source = Stage(
        "source", 1, lambda job: job.out.write(StoredArray("x", ("i",), None, "", ""), np.ones(3))
    )()
    sums = []

    def reader(job, artifact):
        if not sums:
            sums.append("first try")
            (artifact.path / "x/c/0").unlink()
        sums.append(artifact.read("x").sum())

    last = Stage("reader", 1, reader)(source)
    work = work_of(last, tmp_path, 1)
    work.submit(last).result()
    assert sums == ["first try", 3] and "source" in work.faults[0]


def test_nothing_is_kept_from_a_raw_file_that_changes_while_it_is_read(tmp_path):
    raw = tmp_path / "raw.npy"
    np.save(raw, np.zeros(3))
    step = Stage("ingest", 1, lambda job, _: np.save(raw, np.ones(3)))(Source(str(raw)))
    store = Store(tmp_path / "store")
    with pytest.raises(SinoflowError, match="changed"):
        execute(step, store, Cluster(1))
    assert store.find(step.key) is None
