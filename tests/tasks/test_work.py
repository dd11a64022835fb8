import errno
import threading
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest

from sinoflow.data_specs.stored_array import StoredArray
from sinoflow.pipeline.errors import InputError, SinoflowError
from sinoflow.pipeline.formats.source import Source
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.cores import cores
from sinoflow.pipeline.store.store import Store
from sinoflow.tasks.execute import execute
from sinoflow.tasks.signals import Stopped
from sinoflow.tasks.stage import Stage
from sinoflow.tasks.task import is_retryable
from sinoflow.tasks.work import Work
from tests.flows import rig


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


def test_a_stage_that_waits_for_another_run_leaves_its_core_to_the_others(tmp_path):
    held, free = (Stage(name, 1, lambda job: None)() for name in ("held", "free"))
    work = Work([held, free], Store(tmp_path), Cluster(1))
    with ThreadPoolExecutor(2) as pool, Store(tmp_path).lock(held.key):
        waiting = pool.submit(work.attempt, work.status_of("held"))
        rig.until(lambda: "another run" in work.status_of("held").note, "the wait")
        assert not pool.submit(work.attempt, work.status_of("free")).result(20).cached
        assert work.status_of("held").is_running and not waiting.done()
    assert not waiting.result().cached


def test_a_cached_stage_does_not_wait_for_a_core(tmp_path):
    def busy(job):
        assert pool.submit(work.attempt, work.status_of("stored")).result(20).cached

    stored = Stage("stored", 1, lambda job: None)()
    attempted(joined(stored), tmp_path, 1)
    work = Work([stored, Stage("busy", 1, busy)()], Store(tmp_path), Cluster(1))
    with ThreadPoolExecutor(1) as pool:
        assert not work.attempt(work.status_of("busy")).cached


def test_the_wait_for_a_core_is_not_part_of_a_stages_time(tmp_path, monkeypatch):
    def busy(job):
        pool.submit(work.attempt, status := work.status_of("queued"))
        rig.until(lambda: job.store.locks.is_held(queued.key) and not status.is_running, "a queue")
        clock.now_s += 100

    clock = SimpleNamespace(now_s=0, perf_counter=lambda: clock.now_s)
    monkeypatch.setattr("sinoflow.tasks.work.time", clock)
    queued = Stage("queued", 1, lambda job: None)()
    work = Work([queued, Stage("busy", 1, busy)()], Store(tmp_path), Cluster(1))
    with ThreadPoolExecutor(1) as pool:
        assert work.attempt(work.status_of("busy")).seconds == 100
    assert work.status_of("queued").outcome.seconds == 0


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
        execute(step, store, lambda scratch: nullcontext(Cluster(1)))
    assert store.find(step.key) is None
