"""What a real Dask scheduler is asked to do."""

import operator

import numpy as np
import pytest
from distributed.diagnostics.plugin import SchedulerPlugin

from sinoflow.pipeline import Grid
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.projector.model import CtModel
from sinoflow.pipeline.ct.reconstruct import fbp_image, problem_of
from sinoflow.pipeline.ct.workloads import sensation16
from sinoflow.pipeline.errors import InputError
from sinoflow.pipeline.parallel import remote
from sinoflow.pipeline.parallel.blocks import each, make
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve import driver
from sinoflow.pipeline.solve.checkpoint import Checkpoints
from sinoflow.pipeline.solve.model import Space
from sinoflow.pipeline.store.store import Store
from tests.flows.rig import dask_workers
from tests.scans import GEOMETRIES, counts_of


@pytest.fixture(scope="module")
def client():
    with dask_workers(2) as client:
        yield client


@pytest.fixture
def cluster(client, tmp_path):
    return remote.RemoteCluster(client, 16, folder=lambda: tmp_path)


class Tally(SchedulerPlugin):
    """For each graph: its tasks, those that are pinned, and all that the scheduler then knows."""

    name = "tally"

    def __init__(self):
        self.graphs = []

    def update_graph(self, scheduler, *, tasks, **_):
        pinned = sum(bool(scheduler.tasks[key].worker_restrictions) for key in tasks)
        self.graphs.append((len(tasks), pinned, len(scheduler.tasks)))


def test_a_cluster_is_sized_by_its_workers_and_not_by_the_client(cluster):
    assert (cluster.workers, cluster.task_cores) == (2, 2)


def test_an_iteration_is_one_graph_and_its_lineage_ends_at_the_checkpoint(
    cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr(driver, "CHECKPOINT_GAP_S", 0)
    monkeypatch.setattr(driver, "CHECKPOINT_SHARE", 1e9)
    geometry = GEOMETRIES["cone"].select(slice(None, None, 3))
    scan = CalibratedScan.of(geometry, Grid((20, 16, 8), (8, 8, 4)), counts_of(geometry), 1e5)
    prepared = scan.prepare(method="os-lalm", iterations=6, subsets=4)
    space = Space(cluster, prepared.layout.grid, 2, prepared.layout.outer)
    pilot = fbp_image(scan.sinogram, prepared.layout, space, prepared.recon)
    problem = problem_of(scan.sinogram, prepared.layout, pilot, space, prepared.recon)
    cluster.client.register_plugin(Tally())
    seen = []

    def watch(result):
        graphs = cluster.client.run_on_scheduler(
            lambda dask_scheduler: dask_scheduler.plugins["tally"].graphs
        )
        seen.append(list(graphs))

    checkpoints = Checkpoints(Store(tmp_path / "store"), "k")
    result = driver.solve(problem, prepared.recon, checkpoints=checkpoints, watch=watch)
    assert result.costs == pytest.approx(prepared.solve().costs, rel=1e-5)
    assert len(seen[4]) - len(seen[3]) == 3  # writing the checkpoint, reading it, and the iteration
    tasks, _, known = seen[4][-1]
    assert tasks < 20 * 4 * len(space.pieces) and known < 1.2 * seen[1][-1][2]
    assert not any(pinned for _, pinned, _ in seen[-1])


def test_a_helical_slab_shares_only_the_views_at_its_border():
    geometry = sensation16(turns=16, rows=4, feed_mm_per_turn=-6).select(slice(None, None, 29))
    model = CtModel(geometry, Space(Cluster(), Grid((12, 10, 48), (8, 8, 2)), 2))
    ((blocks,), (plan,)), views = (model.blocks, model._plans), np.arange(geometry.views)
    shared = [views[s.in_slab[0]].size for s in plan.overlaps if blocks[s.block].beside != s.slab]
    assert 0 < sum(shared) < 0.12 * geometry.views


def test_a_tasks_own_error_reaches_the_caller(cluster):
    with pytest.raises(ZeroDivisionError):
        each(operator.truediv, 1, make(cluster, int, [(1,), (0,)])).fetch()


def test_workers_that_do_not_see_the_store_are_refused(cluster, tmp_path):
    cluster.check_sees(tmp_path)
    with pytest.raises(InputError, match="does not see"):
        cluster.check_sees(tmp_path / "absent")
