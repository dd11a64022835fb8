"""Passes the dashboard's Cancel and Pause on to the stages, which Prefect cannot interrupt."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import copy_context
from typing import TYPE_CHECKING

from sinoflow.flows.engine.orphans import mark
from sinoflow.flows.engine.servers import own_client
from sinoflow.tasks.signals import Signals, Stopped

if TYPE_CHECKING:
    from prefect.client.schemas.objects import FlowRun

POLL_S = 0.5


@contextmanager
def obeying(marked: bool = False) -> Iterator[None]:
    """Let the runs in the `with` block follow the state of the flow run that they are part of.

    `marked` also notes this process on the flow run, for `orphans.py`.
    """
    over = threading.Event()
    with Signals().applied() as signals:
        poll = copy_context().run
        threading.Thread(target=poll, args=(_poll, signals, over, marked), daemon=True).start()
        try:
            yield
        finally:
            over.set()


def _poll(signals: Signals, over: threading.Event, unmarked: bool) -> None:
    from prefect.context import FlowRunContext

    context = FlowRunContext.get()
    assert context and context.flow_run
    with own_client() as client:
        while not over.is_set():
            with suppress(Exception):  # the run goes on while the server is away
                if unmarked:
                    mark(client, context.flow_run.id)
                    unmarked = False
                _obey(client.read_flow_run(context.flow_run.id), signals)
            over.wait(POLL_S)


def _obey(run: "FlowRun", signals: Signals) -> None:
    from prefect.exceptions import Pause

    assert run.state
    state = run.state
    if state.is_cancelling() or state.is_cancelled():
        signals.stop(Stopped("The run was cancelled in the dashboard."))
    # Resume starts a deployment's run anew, in another process, so this one has to end. It is
    # Scheduled if that was asked before the pause was seen here.
    is_rescheduled = state.is_paused() and state.state_details.pause_reschedule
    if run.deployment_id and (is_rescheduled or state.is_scheduled()):
        signals.suspend(Pause(state=state))
    signals.is_paused = state.is_paused()
