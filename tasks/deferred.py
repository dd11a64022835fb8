"""Prefect's flows and tasks, made at their first use, since importing Prefect takes seconds."""

from collections.abc import Callable
from typing import Any

from lazy_object_proxy import Proxy


class Deferred(Proxy):  # type: ignore[misc]
    """The Flow or Task that `make` returns. It is that object in all respects but one:

    `fn`, the plain function, can be had without making it. So a run that leaves Prefect out never
    imports it.
    """

    fn: Any = None  # a name that the class has stays on the proxy; others are passed on

    def __init__(self, fn: Callable[..., Any], make: Callable[[], object]) -> None:
        super().__init__(make)
        self.fn = fn
