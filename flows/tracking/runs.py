"""A run as a Prefect flow, without ever waiting for Prefect.

The stages start at once. Meanwhile a thread finds or starts a server, imports Prefect and opens
the flow, whose tasks take up the stages wherever they have got to. So a slow or lost server costs
the dashboard's view and never the image. What the flow has missed, `history` enters afterwards.
"""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from typing import Any, TypeVar

from sinoflow.flows.terminal import tell
from sinoflow.flows.tracking import history, home
from sinoflow.flows.tracking.api import Api, ServerLost
from sinoflow.flows.tracking.preview import final_picture
from sinoflow.pipeline.faults import explain
from sinoflow.tasks.work import Stopped, Work

Value = TypeVar("Value")
FLUSH_S = 15.0
MOST_STARTS = 3


def is_wanted(prefect: bool | None) -> bool:
    off = os.environ.get("SINOFLOW_PREFECT", "").lower() in ("off", "0", "false", "no")
    return not off if prefect is None else prefect


def as_flow(name: str, function: Callable[..., Value], *args: Any, **kwargs: Any) -> Value:
    """Call any function as a run of the flow `name`. Each scan that it runs is a flow too."""
    with tracked(name, name, {}, None):
        return function(*args, **kwargs)


@contextmanager
def tracked(
    flow: str, name: str, parameters: dict[str, Any], work: Work | None, prefect: bool | None = None
) -> Iterator[None]:
    """The block is the flow's run. It must wait for `work`, which is started here."""
    with ExitStack() as held:
        if is_wanted(prefect) and work and _current_flow():
            held.enter_context(_within_flow(work))
        else:
            if work:
                work.start()
            try:
                if is_wanted(prefect):
                    entry = history.Entry(uuid.uuid4().hex, flow, name, parameters)
                    held.enter_context(_Tracker(entry, work).running())
            except OSError as error:
                tell(f"warning: Prefect will not see this run: {error}. Set SINOFLOW_HOME.")
        yield


def ending_of(error: BaseException | None) -> tuple[str, str]:
    """A flow's last state, and its message."""
    if error is None:
        return "COMPLETED", ""
    if isinstance(error, (Stopped, KeyboardInterrupt)):
        return "CANCELLED", str(error) or "Stopped at the terminal."
    return "FAILED", explain(error)


@contextmanager
def settings_for(api: Api) -> Iterator[None]:
    """Point Prefect's client at a server, in this thread."""
    home.prepare_client()
    from prefect import settings

    updates = {
        settings.PREFECT_API_URL: api.url,
        settings.PREFECT_API_AUTH_STRING: api.auth or None,
        settings.PREFECT_API_KEY: api.key or None,
        settings.PREFECT_CLIENT_MAX_RETRIES: 1,
    }
    with settings.temporary_settings(updates):  # type: ignore[arg-type]
        yield


def _current_flow() -> Any:
    context = getattr(sys.modules.get("prefect.context"), "FlowRunContext", None)
    return context and context.get()


@contextmanager
def _within_flow(work: Work) -> Iterator[None]:
    """The caller's flow takes the tasks, and they start the stages."""
    from contextvars import copy_context

    from prefect.settings import get_current_settings

    from sinoflow.flows.tracking.stages import submit_stages

    given = get_current_settings().api
    auth, key = (secret and secret.get_secret_value() for secret in (given.auth_string, given.key))
    api = Api(str(given.url), str(auth or ""), str(key or ""))

    def submit() -> None:
        try:
            submit_stages(work, api)
        finally:
            work.start()  # whatever Prefect has failed to ask for

    thread = threading.Thread(target=copy_context().run, args=(submit,), daemon=True)
    thread.start()
    with _obeying(api, str(_current_flow().flow_run.id), work):
        yield
    thread.join(FLUSH_S)


@contextmanager
def _obeying(api: Api, flow_run: str, work: Work) -> Iterator[None]:
    """Stop the work when the run is cancelled in the dashboard."""
    over = threading.Event()

    def poll() -> None:
        while not over.wait(1):
            with suppress(ServerLost):
                if api.state_of(flow_run) in ("CANCELLING", "CANCELLED"):
                    work.stop(Stopped("The run was cancelled in the dashboard."))

    threading.Thread(target=poll, daemon=True).start()
    try:
        yield
    finally:
        over.set()


class _Tracker:
    def __init__(self, entry: history.Entry, work: Work | None) -> None:
        self.entry, self.work, self.api = entry, work, Api.of_user()
        entry.server = self.api.url if self.api else ""
        self.over, self.seen = threading.Event(), threading.Event()
        self.error: BaseException | None = None
        self.joined, self.joining = False, threading.Lock()

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._accompany, daemon=True)
        with home.locks().hold(self.entry.id):
            self.entry.save()
            if not (self.work and self.work.is_cached()):
                thread.start()
            try:
                yield
            except BaseException as error:
                self.error = error
                raise
            finally:
                hurried = isinstance(self.error, KeyboardInterrupt)
                with self.joining:
                    self.over.set()
                if self.joined:
                    thread.join(0.7 if hurried else FLUSH_S)
                with suppress(OSError):
                    self._close(0.5 if hurried else 10)

    def _accompany(self) -> None:
        # Whatever goes wrong in Prefect, the entry is still there to tell of the run.
        with suppress(Exception):
            starts = 0
            while not (api := self.api or home.find_server()) or not api.answers():
                if not self.api and starts < MOST_STARTS:
                    starts += _start_keeper()
                if self.over.wait(1):
                    return
            with settings_for(api):
                self._flow(api)

    def _flow(self, api: Api) -> None:
        from prefect import Flow, states
        from prefect.events.worker import EventsWorker
        from prefect.logging.handlers import APILogWorker

        from sinoflow.flows.tracking.stages import submit_stages

        def body(**parameters: Any) -> Any:
            self.entry.flow_run = flow_run = str(_current_flow().flow_run.id)
            self.entry.save()
            if self.work:
                with _obeying(api, flow_run, self.work):
                    submit_stages(self.work, api)
            self.over.wait()
            kind, message = ending_of(self.error)
            return getattr(states, kind.title())(message=message or None)

        with self.joining:
            if self.over.is_set():
                return
            self.joined = True
        flow = Flow(body, self.entry.flow, flow_run_name=lambda: self.entry.name, description=" ")
        flow(**self.entry.parameters, return_state=True)
        EventsWorker.drain_all()  # the tasks' states travel as events, which an exit would lose
        APILogWorker.drain_all()
        if self.entry.flow_run:
            self.seen.set()

    def _close(self, timeout_s: float) -> None:
        entry = self.entry
        if self.seen.is_set():
            entry.path.unlink(missing_ok=True)
            return
        entry.state, entry.message = ending_of(self.error)
        if self.work:
            entry.stages = _stages(self.work)
            last = self.work.store.artifact(list(self.work.statuses)[-1])
            entry.preview = "" if self.error else final_picture(last)
        entry.save()
        try:
            if api := self.api or home.find_server():
                entry.enter(replace(api, timeout_s=timeout_s))
                entry.path.unlink(missing_ok=True)
                if self.api and not self.error:
                    history.settle(self.api, own=False)
                return
        except ServerLost as error:
            if self.api:
                tell(f"warning: {error} The run went on without it.")
                entry.path.unlink(missing_ok=True)
                return
        _start_keeper()


def _start_keeper() -> bool:
    """Unless a server is up or on its way. Of several that start at once, all but one leave."""
    if any(home.locks().is_held(name) for name in ("service", "keeper")):
        return False
    threading.Thread(target=home.start_server().wait, daemon=True).start()
    return True


def _stages(work: Work) -> list[dict[str, Any]]:
    stages = []
    for status in work.statuses.values():
        if status.outcome.done() and not status.outcome.exception():
            name, message = status.outcome.result().shown
            state = {"type": "COMPLETED", "name": name, "message": message}
        elif status.began:
            kind, message = ending_of(work.failure)
            state = {"type": kind, "message": message}
        else:
            continue
        inputs = [source.name for source in status.step.inputs]
        stages.append({"name": status.step.name, "inputs": inputs, "state": state})
    return stages
