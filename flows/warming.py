"""Uses the half minute that a new server takes to start for compiling a scan's kernels."""

from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from sinoflow.flows.engine.servers import OwnServer
from sinoflow.flows.running import run
from sinoflow.flows.scans import Scan
from sinoflow.tasks.signals import Signals, Stopped


def compile_while_starting(server: OwnServer, scan: Scan) -> None:
    """Run a small scan on one core into a store that is thrown away, until the server answers."""
    with (
        Signals().applied() as signals,
        TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        suppress(Stopped),
    ):
        server.address.add_done_callback(lambda _: signals.stop(Stopped()))
        run(scan, store=Path(folder), workers=1, prefect=False)
