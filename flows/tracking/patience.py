"""Prefect's server answers 503 whenever SQLite is busy, and its dashboard does not ask again."""

import asyncio
from typing import Any

TRIES = 40


class Patient:
    """An ASGI application that repeats such a request itself. The refused one was rolled back."""

    def __init__(self, app: Any) -> None:
        self.app = app

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        heard: list[Any] = []
        for left in reversed(range(TRIES)):
            if await self._attempt(dict(scope), heard, receive, send, is_last=not left):
                return
            await asyncio.sleep(0.1)

    async def _attempt(
        self, scope: Any, heard: list[Any], receive: Any, send: Any, is_last: bool
    ) -> bool:
        """Gives whether the client has had its answer. `heard` keeps the request's body."""
        replayed, busy = list(heard), False

        async def replay() -> Any:
            if replayed:
                return replayed.pop(0)
            heard.append(message := await receive())
            return message

        async def answer(message: Any) -> None:
            nonlocal busy
            busy = busy or (message.get("status") == 503 and not is_last)
            if not busy:
                await send(message)

        try:
            await self.app(scope, replay, answer)
        except Exception:  # Starlette raises the error again after it has answered
            if not busy:
                raise
        return not busy
