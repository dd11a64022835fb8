"""A client and its workers may have different processors, so no task may carry compiled code."""

import io

import cloudpickle
import pytest
from numba.core.dispatcher import Dispatcher

from sinoflow.pipeline import Grid
from sinoflow.pipeline.ct.arrays import CalibratedScan
from sinoflow.pipeline.ct.projector.kernels import Rows
from sinoflow.pipeline.ct.reconstruct import fbp_image, problem_of
from sinoflow.pipeline.parallel.cluster import Cluster
from sinoflow.pipeline.solve.driver import solve
from sinoflow.pipeline.solve.model import Space
from tests.scans import GEOMETRIES, counts_of


class Strict(cloudpickle.Pickler):
    def persistent_id(self, value):
        assert not isinstance(value, (Dispatcher, Rows)), f"{value} holds the vector width"


class Pickling(Cluster):
    """Runs each task here, from a copy of what a worker would be sent."""

    is_lazy = True  # so that the projectors keep no tables

    def map(self, function, calls, homes=None):
        Strict(sent := io.BytesIO()).dump((function, calls))
        return super().map(*cloudpickle.loads(sent.getvalue()))


@pytest.mark.parametrize("method", ["auto", "svrg", "am", "mltr", "pcg", "admm"])
def test_no_task_carries_a_kernel_or_its_tables(method):
    geometry = GEOMETRIES["helical"].select(slice(None, None, 6))
    scan = CalibratedScan.of(geometry, Grid((20, 16, 6), (8, 8, 5)), counts_of(geometry), 1e5)
    prepared = scan.prepare(method=method, iterations=1, strength=2, slabs=2)
    space = Space(Pickling(1), prepared.layout.grid, 2)
    guide = fbp_image(scan.sinogram, prepared.layout, space, prepared.recon)
    problem = problem_of(scan.sinogram, prepared.layout, guide, space, prepared.recon)
    assert solve(problem, prepared.recon).costs == pytest.approx(prepared.solve().costs, rel=1e-5)
