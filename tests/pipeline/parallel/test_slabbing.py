from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sinoflow.pipeline.errors import TooLarge
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.parallel.memory import CORE_BYTES, Cap, base_bytes
from sinoflow.pipeline.parallel.slabbing import Demand, Slabbing, slabbing_for

SLICE = 4 << 20
CUBE = Demand(1024, SLICE, 16 * 1024 * SLICE, lambda slices: 7 * slices * SLICE)


class Workers(Cluster):
    is_remote = True
    workers = task_cores = None

    def __init__(self, count, threads, size_bytes):
        self.workers, self.task_cores, self.size_bytes = count, count * threads, size_bytes

    def worker_bytes(self):
        return self.size_bytes


@given(st.floats(1, 40), st.integers(8, 40), st.integers(1, 99))
def test_a_task_fits_the_cap_and_no_slab_is_thinner_than_a_blur(times_least, thinnest, asked):
    demand = replace(CUBE, thinnest=thinnest)
    cap = Cap(int(base_bytes() + times_least * demand.least_bytes) + 1)
    own, other = (slabbing_for(Cluster(1, cap), demand, count) for count in (None, asked))
    assert own.spills and 1024 // own.count >= thinnest and other.count >= asked
    assert all(demand.bytes_in(s.count) + CORE_BYTES <= cap.spare_bytes for s in (own, other))


def test_a_scan_that_fits_stays_in_memory():
    assert slabbing_for(Cluster(2, Cap(80 * 10**9)), CUBE) == Slabbing(13, spills=False)


def test_each_worker_gets_one_slab_if_it_can_hold_its_share():
    assert slabbing_for(Workers(8, 16, 32e9), CUBE).count == 8
    assert slabbing_for(Workers(500, 16, 32e9), replace(CUBE, thinnest=20)).count == 51


@pytest.mark.parametrize("asked", [None, 3])
def test_small_workers_get_thin_slabs_whatever_is_asked(asked):
    count = slabbing_for(Workers(2, 16, 32e9), CUBE, asked).count
    assert count % 2 == 0 and 16 * CUBE.bytes_in(count) < 0.3 * 32e9


def test_workers_that_would_pause_for_ever_are_refused():
    with pytest.raises(TooLarge, match=r"has 400 MB .* at least 771 MB .* --memory-limit"):
        slabbing_for(Workers(2, 1, 400e6), CUBE)
