"""Listing runs, page by page."""

import json
import re
import threading
import uuid
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qsl, urlsplit

from perago_runtime.backends.choose import Backends
from perago_runtime.settings import Settings

# Three runs in each millisecond, and once far more than a page of them.
STARTS = sorted([10**12 + number // 3 for number in range(10_300)] + [10**12 + 50] * 250, reverse=True)


class LikeElasticsearch(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        start, end = int(query["start"]), int(query["start"]) + int(query["size"])
        limit = re.search(r"startTime ?< ?(\d+)", query.get("query", ""))
        hits = [(id, at) for id, at in enumerate(STARTS) if not limit or at < int(limit[1])][start:end]
        reply = {"results": [summary(*hit) for hit in hits]}
        body = json.dumps(reply if end <= 10_000 else {"message": "Result window is too large"}).encode()
        self.send_response(200 if end <= 10_000 else 500)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_):
        pass


def summary(id, at):
    started = datetime.fromtimestamp(at // 1000, UTC).strftime(f"%Y-%m-%dT%H:%M:%S.{at % 1000:03}Z")
    return {"workflowId": str(id), "workflowType": "w", "status": "FAILED", "startTime": started}


async def listed(url, **wanted):
    async with Backends(Settings.model_validate({"CONDUCTOR_SERVER_URL": url})) as backends:
        return [run.id async for run in backends.orchestrator.search(**wanted)]


async def test_a_list_goes_on_past_the_10_000_hits_that_elasticsearch_allows():
    with ThreadingHTTPServer(("127.0.0.1", 0), LikeElasticsearch) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            found = await listed(f"http://127.0.0.1:{server.server_port}/api")
        finally:
            server.shutdown()

    assert found == list(map(str, range(len(STARTS))))


async def test_a_real_server_lists_each_run_once_across_pages(conductor):
    name = uuid.uuid4().hex
    definition = {"name": name, "tasks": [{"name": "noop", "taskReferenceName": "noop", "type": "NOOP"}]}
    ids = [conductor.post("/workflow", json={"name": name, "workflowDef": definition}) for _ in range(105)]

    assert await listed(conductor.url, name=name, statuses=["COMPLETED"]) == ids[::-1]
