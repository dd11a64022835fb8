"""Calls a function in several processes, so that the flows which it runs stay subflows of ours."""

from collections.abc import Callable, Sequence
from multiprocessing import get_context
from signal import SIG_IGN, SIGINT, signal
from typing import TypeVar

import cloudpickle

from sinoflow.flows.engine import home
from sinoflow.flows.engine.flow import reports_to_flow
from sinoflow.flows.engine.launching import send_all
from sinoflow.flows.engine.obeying import obeying
from sinoflow.tasks.signals import POLL_S, Signals

Value = TypeVar("Value")


def in_processes(
    function: Callable[..., Value], calls: Sequence[tuple[object, ...]], count: int
) -> list[Value]:
    """Return function(*call) for each call, from `count` processes. A stop ends them at once."""
    context, signals = b"", Signals()
    if reports_to_flow():
        from prefect.context import serialize_context

        context = cloudpickle.dumps(serialize_context())
    with get_context("spawn").Pool(count, signal, (SIGINT, SIG_IGN)) as pool:
        values = pool.starmap_async(_call, [(context, function, call) for call in calls], 1)
        while not values.ready():
            values.wait(POLL_S)
            signals.check()
        return values.get()


def _call(context: bytes, function: Callable[..., Value], call: tuple[object, ...]) -> Value:
    if not context:
        return function(*call)
    home.import_prefect()  # before the context is unpickled, which would import it as it is
    from prefect.context import hydrated_context

    with hydrated_context(cloudpickle.loads(context)), obeying():
        try:
            return function(*call)
        finally:
            send_all()
