import asyncio

import pytest

from perago_runtime.backends.lakefs.transfers.pace import Pace
from perago_runtime.backends.network import Throttled
from perago_runtime.ports.clock import side_by_side

pytestmark = pytest.mark.usefixtures("quick_retries")


class Server:
    """Turns away what is over its capacity."""

    def __init__(self, capacity):
        self.capacity = capacity
        self.busy = self.most = self.served = self.refused = 0

    async def request(self):
        self.busy += 1
        self.most, over = max(self.most, self.busy), self.busy > self.capacity
        try:
            for _ in range(3):
                await asyncio.sleep(0)
            if over:
                self.refused += 1
                raise Throttled("Slow down.")
            self.served += 1
        finally:
            self.busy -= 1


async def send(pace, server, count):
    await side_by_side(lambda _: pace.send(server.request), range(count), 200)


async def test_it_backs_off_to_what_the_server_takes_and_recovers_after():
    pace, strained, recovered = Pace(64), Server(8), Server(1000)

    await send(pace, strained, 3000)
    assert strained.served == 3000
    assert strained.refused < 600
    assert pace.limit < 16

    await send(pace, recovered, 3000)
    assert (pace.limit, recovered.most) == (64, 64)


async def test_requests_that_fail_together_halve_it_once():
    pace, server = Pace(64), Server(32)

    await send(pace, server, 64)

    assert server.refused == 32
    assert 32 <= pace.limit < 40


async def test_one_unlucky_request_is_not_given_up_while_others_are_served():
    pace, server, tries = Pace(4), Server(4), []

    async def unlucky():
        tries.append(await pace.send(server.request))
        if len(tries) < 10:
            raise Throttled("Slow down.")

    pace.limit = pace.most = 4096  # Room for the request within, however often it is halved.
    await pace.send(unlucky)

    assert len(tries) == 10


async def test_cancelled_requests_give_their_places_back():
    pace, server = Pace(4), Server(4)
    for turns in range(12):
        sending = asyncio.create_task(send(pace, server, 50))
        for _ in range(turns):
            await asyncio.sleep(0)
        sending.cancel()
        await asyncio.wait([sending])

    await send(pace, after := Server(4), 50)

    assert (after.served, after.most) == (50, 4)


def test_retry_after_is_seconds_or_a_date_and_at_most_a_minute():
    told = [
        "2",
        "0.5",
        "86400",
        "Fri, 31 Dec 9999 00:00:00 GMT",
        "Thu, 01 Jan 2015 00:00:00 GMT",
        "soon",
        "-1",
        None,
    ]

    assert [Throttled("", each).retry_after for each in told] == [2, 0.5, 60, 60, 0, 0, 0, 0]
