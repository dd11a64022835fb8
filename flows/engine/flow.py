"""The `@flow` of sinoflow: Prefect's own, with a function that obeys the dashboard."""

import sys
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from contextvars import ContextVar
from functools import partial, wraps
from typing import TYPE_CHECKING, Any

from sinoflow.flows.engine.obeying import obeying
from sinoflow.flows.engine.servers import wants_prefect
from sinoflow.pipeline.errors import InputError, TooLarge
from sinoflow.pipeline.faults import explain
from sinoflow.tasks.deferred import Deferred
from sinoflow.tasks.signals import Stopped

if TYPE_CHECKING:
    from prefect import Flow, State

BAD_INPUT = "Bad input: "  # the start of such a failure's message
#: Takes the outcome of the next flow that starts, so that it outlives a server that is lost.
outcome_of_next: "ContextVar[Future[Any] | None]" = ContextVar("outcome", default=None)
RunName = Callable[[Mapping[str, Any]], str]  # takes the run's parameters


def flow(name: str, run_name: RunName) -> Callable[[Callable[..., Any]], Deferred]:
    """Make a function a Prefect flow, at its first use. Until then `fn` is the plain function."""
    return lambda function: Deferred(function, partial(make_flow, function, name, run_name))


def make_flow(function: Callable[..., Any], name: str, run_name: RunName) -> "Flow[..., Any]":
    """Return the Prefect flow of a function, which checks its arguments itself."""
    import prefect

    @wraps(function)
    def run_flow(*args: object, **named: object) -> object:
        return _state_or_result(partial(function, *args, **named))

    def name_run() -> str:
        from prefect.runtime import flow_run

        return run_name(flow_run.parameters)

    options: Any = {"validate_parameters": False, "persist_result": False}
    return prefect.flow(name=name, flow_run_name=name_run, **options)(run_flow)


def in_flow() -> bool:
    """Return whether this thread works for a flow run."""
    context = getattr(sys.modules.get("prefect.context"), "FlowRunContext", None)
    return bool(context and context.get())


def reports_to_flow(prefect: bool | None = True) -> bool:
    """Return whether this thread works for a flow run, and Prefect has not been turned off."""
    return in_flow() and wants_prefect(prefect) is not False


def _state_or_result(call: Callable[[], object]) -> object:
    from prefect.states import Cancelled

    outcome = outcome_of_next.get() or Future()
    outcome_of_next.set(None)
    if not outcome.set_running_or_notify_cancel():
        return Cancelled(message="The server was slow to answer, so the run went on without it.")
    try:
        with obeying(marked=True):
            result = call()
    except BaseException as error:
        outcome.set_exception(error)
        if not isinstance(error, Exception):  # Prefect's own signals, and Ctrl-C
            raise
        return _ending(error)
    outcome.set_result(result)
    return result


def _ending(error: Exception) -> "State[Any]":
    from prefect import get_run_logger
    from prefect.states import Cancelled, Failed

    if isinstance(error, Stopped):
        return Cancelled(message=str(error), data=error)
    is_bad = isinstance(error, InputError) and not isinstance(error, TooLarge)
    message = BAD_INPUT * is_bad + explain(error)
    get_run_logger().error("%s", message)
    return Failed(message=message, data=error)
