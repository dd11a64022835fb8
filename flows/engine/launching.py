"""Calls one of our flows so that neither Ctrl-C nor a lost server can make its caller wait.

The flow runs in a thread. Its outcome reaches the caller directly, and not through the server.
"""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from contextlib import ExitStack
from contextvars import copy_context
from typing import Any

from sinoflow.flows.engine import home, servers
from sinoflow.flows.engine.flow import in_flow, outcome_of_next
from sinoflow.flows.engine.servers import Address, OwnServer
from sinoflow.flows.terminal import tell
from sinoflow.pipeline.errors import SinoflowError
from sinoflow.tasks.deferred import Deferred
from sinoflow.tasks.signals import POLL_S, STOP_S, Signals, Stopped

PATIENCE_S = 30.0  # for a server to begin a flow run, and again to take its last states


def launch(
    flow: Deferred, prefect: bool | None, check: Callable[[], object], /, **parameters: object
) -> Any:
    """Return a flow's result: from a flow run if there is a server, and else from a plain call.

    Inside another flow it is a subflow. `check` refuses bad input while a server is starting.
    """
    address = None
    if servers.wants_prefect(prefect) is False or not (
        in_flow() or (address := _address(prefect, check))
    ):
        return _call_plainly(flow, parameters)
    home.import_prefect()
    outcome: Future[Any] = Future()
    ended: Future[None] = Future()
    with Signals().applied() as signals:
        arguments = _run_flow, flow, parameters, address, outcome, ended
        threading.Thread(target=copy_context().run, args=arguments, daemon=True).start()
    try:
        deadline = time.monotonic() + PATIENCE_S
        while not wait([outcome], POLL_S).done:
            if (ended.done() or time.monotonic() > deadline) and outcome.cancel():
                break
        wait([ended], 0 if outcome.cancelled() else PATIENCE_S)
    except BaseException:
        signals.stop(Stopped("The run was stopped at the terminal."))
        outcome.cancel()
        wait([ended], STOP_S)
        raise
    if fault := ended.exception() if ended.done() else "it does not answer":
        where = f" at {address.url}" if address else ""
        reason = str(fault).partition("\n")[0] or type(fault).__name__
        tell(f"warning: The Prefect server{where} fails: {reason}. The run went on without it.")
    return _call_plainly(flow, parameters) if outcome.cancelled() else outcome.result()


def _call_plainly(flow: Deferred, parameters: dict[str, object]) -> Any:
    with servers.left_out():  # the flows that this one calls need not try again
        return flow.fn(**parameters)


def _address(prefect: bool | None, check: Callable[[], object]) -> Address | None:
    server = servers.start_server(prefect)
    if server is None and servers.wants_prefect(prefect):
        tell("warning: Prefect will not see this run. Set SINOFLOW_HOME to a folder of yours.")
    if not isinstance(server, OwnServer):
        return server
    if not server.address.done():
        check()
        home.import_prefect()
    try:
        return server.address.result()
    except SinoflowError as error:
        tell(f"warning: {error} The run goes on without it.")
        return None


def _run_flow(
    flow: Deferred,
    parameters: dict[str, object],
    address: Address | None,
    outcome: "Future[Any]",
    ended: "Future[None]",
) -> None:
    try:
        with ExitStack() as held:
            if address:
                unset = dict.fromkeys(["PREFECT_API_AUTH_STRING", "PREFECT_API_KEY"])
                hasty = {"PREFECT_CLIENT_MAX_RETRIES": 2}
                held.enter_context(servers.client_settings(unset | address.variables | hasty))
            outcome_of_next.set(outcome)
            flow(**parameters, return_state=True)
            if address:
                send_all()
    except BaseException as error:
        ended.set_exception(error)
    else:
        ended.set_result(None)


def send_all() -> None:
    """Wait until the tasks' states and the logs have been sent. An exit would lose them."""
    from prefect.events.worker import EventsWorker
    from prefect.logging.handlers import APILogWorker

    EventsWorker.drain_all()
    APILogWorker.drain_all()
