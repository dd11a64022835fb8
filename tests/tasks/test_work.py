import errno
import threading
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import pytest

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.parallel.cluster import Cluster, WorkerLost
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.execute import execute
from sinoflow.tasks.signals import Stopped
from sinoflow.tasks.stage import Stage
from sinoflow.tasks.task import is_retryable
from sinoflow.tasks.work import Work


def attempted(last, folder, count):
    """Return the work after an attempt at each input of a step, all at once, and then at it."""
    work = Work(last.lineage(), Store(folder), Cluster(count))
    *inputs, final = work.statuses.values()
    with ThreadPoolExecutor(len(inputs)) as pool:
        list(pool.map(work.attempt, inputs))
    work.attempt(final)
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
    attempted(last, tmp_path, budget)
    assert sorted(seen) == shares


def test_one_core_runs_one_stage_at_a_time(tmp_path):
    inside, overlapped = threading.Lock(), threading.Event()

    def side(job, _):
        if not inside.acquire(blocking=False):
            overlapped.set()
        overlapped.wait(0.2)
        inside.release()

    last = joined(*(Stage("side", 1, side)(n) for n in range(3)))
    attempted(last, tmp_path, 1)
    assert not overlapped.is_set()


def test_a_stop_ends_a_stage_at_its_next_report_and_nothing_is_kept(tmp_path):
    def endless(job):
        work.signals.stop(InputError("the cause"))
        while True:
            job.progress(0, 1)

    work = Work([Stage("endless", 1, endless)()], Store(tmp_path), Cluster(2))
    with pytest.raises(Stopped):
        work.attempt(work.status_of("endless"))
    assert str(work.signals.reason) == "the cause" and not any(tmp_path.glob("artifacts/*"))


def test_a_pause_lets_a_stage_end_and_holds_back_the_next(tmp_path):
    def first(job):
        work.signals.is_paused = True
        job.progress(1, 2)

    work = Work(joined(Stage("first", 1, first)()).lineage(), Store(tmp_path), Cluster(1))
    work.attempt(work.status_of("first"))
    with ThreadPoolExecutor(1) as pool:
        last = pool.submit(work.attempt, work.status_of("last"))
        is_held = not wait([last], 0.5).done
        work.signals.is_paused = False
    assert is_held and not last.result().cached


@pytest.mark.parametrize(
    ("error", "attempts", "is_retried"),
    [
        (InputError("bad"), 1, False),
        (OSError(errno.ENOSPC, "full"), 1, False),
        (MemoryError(), 1, False),
        (OSError(errno.ESTALE, "stale"), 2, True),
        (OSError(errno.ESTALE, "stale"), 3, False),
        (WorkerLost("lost"), 5, True),
    ],
)
def test_only_a_failure_that_may_pass_is_retried(error, attempts, is_retried):
    assert is_retryable(error, attempts) == is_retried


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
    work = attempted(last, tmp_path, 1)
    assert sums == ["first try", 3] and "source" in work.faults[0]


def test_nothing_is_kept_from_a_raw_file_that_changes_while_it_is_read(tmp_path):
    raw = tmp_path / "raw.npy"
    np.save(raw, np.zeros(3))
    step = Stage("ingest", 1, lambda job, _: np.save(raw, np.ones(3)))(Source(str(raw)))
    store = Store(tmp_path / "store")
    with pytest.raises(SinoflowError, match="changed"):
        execute(step, store, Cluster(1))
    assert store.find(step.key) is None
