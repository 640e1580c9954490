import asyncio

import httpx

from perago_runtime.worker.health import Health, listening
from tests.support.waiting import async_eventually, eventually


async def test_liveness_fails_while_the_event_loop_is_stuck_and_only_then():
    health = Health(stuck_seconds=0.4)
    health.why_not_ready = lambda: None
    with (
        listening("127.0.0.1:0", health, bytes) as address,
        httpx.Client(base_url=f"http://{address}") as web,
    ):
        beat = asyncio.create_task(health.beat())
        await asyncio.sleep(0)

        eventually(lambda: web.get("/healthz").text.startswith("stuck"))  # This blocks the loop.
        assert (web.get("/healthz").status_code, web.get("/readyz").status_code) == (503, 503)

        await async_eventually(lambda: web.get("/healthz").status_code == 200)
        assert web.get("/other").status_code == 404
        beat.cancel()
