"""What lies between a worker and a server: it counts, and it can be as slow as a network.

The tests' proxy parses every request, which costs more than some requests do. This only passes bytes on.
"""

import asyncio
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from urllib.parse import urlsplit

from tests.servers import Conductor, LakeFS

REQUEST = re.compile(rb"[A-Z]+ /\S* HTTP/1.1\r\n")


@dataclass
class Wire:
    env: dict[str, str] = field(default_factory=dict)
    """The server's settings for a worker, pointing here."""
    requests: int = 0
    bytes_answered: int = 0

    def asked(self, data: bytes) -> None:
        self.requests += bool(REQUEST.match(data))

    def answered(self, data: bytes) -> None:
        self.bytes_answered += len(data)


@contextmanager
def wire_to(server: Conductor | LakeFS, *, delay: float = 0) -> Iterator[Wire]:
    """Whatever is sent to the server arrives `delay` seconds later."""
    wire, address, loop = Wire(), urlsplit(server.url), asyncio.new_event_loop()
    writers = set()

    async def carry(reader, writer, count, delay):
        later = (lambda *call: loop.call_later(delay, *call)) if delay else loop.call_soon
        writers.add(writer)
        with suppress(OSError):
            while data := await reader.read(2**18):
                count(data)
                later(writer.write, data)
        later(writer.close)
        writers.discard(writer)

    async def connect(client_reader, client):
        reader, writer = await asyncio.open_connection(address.hostname, address.port)
        await asyncio.gather(
            carry(client_reader, writer, wire.asked, delay), carry(reader, client, wire.answered, 0)
        )

    async def close():
        listener.close()
        for writer in list(writers):
            writer.close()
        await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()})

    listener = loop.run_until_complete(asyncio.start_server(connect, "127.0.0.1", 0))
    url = f"http://127.0.0.1:{listener.sockets[0].getsockname()[1]}{address.path}"
    wire.env = {name: url if value == server.url else value for name, value in server.env.items()}
    thread = threading.Thread(target=loop.run_forever)
    thread.start()
    try:
        yield wire
    finally:
        asyncio.run_coroutine_threadsafe(close(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()
