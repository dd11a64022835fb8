import operator

import numpy as np
import pytest

from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.workloads import sensation16
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.grid import Grid
from sinoflow.pipeline.parallel import remote
from sinoflow.pipeline.parallel.blocks import each, make, unzip
from sinoflow.pipeline.solve.model import Space
from tests.flows.rig import dask_workers, until


@pytest.fixture(scope="module")
def cluster():
    with dask_workers(2) as client:
        yield remote.RemoteCluster(client)


def bytes_moved(cluster):
    sent = cluster.client.run(lambda dask_worker: [*dask_worker.transfer_incoming_log])
    return sum(entry["total"] for log in sent.values() for entry in log)


def test_blocks_stay_where_they_are_and_their_lineage_is_bounded(cluster):
    blocks, before = make(cluster, np.full, [(5, 0), (5, 1000)]), bytes_moved(cluster)
    steps = 5 * remote.MOST_DEPTH
    for _ in range(steps):
        blocks = each(operator.add, blocks, 1)
    halves, rests = unzip(each(divmod, blocks, 2), 2)
    assert [block[0] for block in halves.fetch()] == [steps // 2, 500 + steps // 2]
    assert bytes_moved(cluster) == before and len({part.worker for part in rests.parts}) == 2

    def tasks():
        return cluster.client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks))

    until(lambda: tasks() < 3 * remote.MOST_DEPTH, "the scheduler to forget", 30)


def test_a_helical_pair_moves_only_the_views_at_the_border(cluster):
    geometry = sensation16(turns=16, rows=4, feed_mm_per_turn=-6).select(slice(None, None, 29))
    space = Space(cluster, Grid((12, 10, 48), (8, 8, 2)), 2)
    model, before = CtModel(geometry, space), bytes_moved(cluster)
    (data,) = model.split(np.ones(geometry.shape, np.float32))
    model.back(each(operator.sub, model.forward(space.full(1), 0), data), 0).fetch()
    assert 0 < bytes_moved(cluster) - before < 0.25 * 4 * np.prod(geometry.shape)


def test_workers_that_do_not_see_the_store_are_refused(cluster, tmp_path):
    cluster.check_sees(tmp_path)
    with pytest.raises(InputError, match="does not see"):
        cluster.check_sees(tmp_path / "absent")
