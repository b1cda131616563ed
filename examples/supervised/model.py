"""A Python service for the supervisors beside this file."""

import asyncio
from dataclasses import dataclass

from bridge import GenServer


@dataclass
class Prediction:
    label: str | None
    score: float


class Model(GenServer):
    async def init(self):
        # A slow load belongs in a thread. The supervisor waits until `init` has returned.
        self.words = await asyncio.to_thread(lambda: {b"purr": "cat", b"bark": "dog"})

    async def handle_call(self, request, caller):
        match request:
            case ("classify", bytes(text)) if text in self.words:
                return Prediction(self.words[text], 1.0)
        return Prediction(None, 0.0)
