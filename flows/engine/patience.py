"""Prefect's server answers 503 whenever SQLite is busy, and its dashboard does not ask again."""

import asyncio

from starlette.types import ASGIApp, Message, Receive, Scope, Send

TRIES = 40


class Patient:
    """An ASGI application that repeats such a request itself. The refused one was rolled back."""

    def __init__(self, app: ASGIApp) -> None:
        self.app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        """Pass on a request, again and again while the answer is 503."""
        if scope["type"] != "http":
            await self.app(scope, receive, send)
            return
        heard: list[Message] = []
        for left in reversed(range(TRIES)):
            if await self._attempt(dict(scope), heard, receive, send, is_last=not left):
                return
            await asyncio.sleep(0.1)

    async def _attempt(
        self, scope: Scope, heard: list[Message], receive: Receive, send: Send, is_last: bool
    ) -> bool:
        """Return whether the client has had its answer. `heard` keeps the request's body."""
        replayed, busy = list(heard), False

        async def replay() -> Message:
            if replayed:
                return replayed.pop(0)
            heard.append(message := await receive())
            return message

        async def answer(message: Message) -> None:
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
