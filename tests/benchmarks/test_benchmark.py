from tests.benchmarks import crowd, files
from tests.benchmarks.rig import Rig


def test_the_benchmark_times_a_real_worker_and_the_floor(conductor, lakefs, tmp_path, monkeypatch):
    monkeypatch.setattr(files, "WARM_UP", 1)
    monkeypatch.setattr(files, "JOBS", [files.Job("tiny", "Tiny", files.TINY, files.TINY)])

    ((title, ours, peer, _, floor),) = files.speed(Rig(conductor, lakefs, tmp_path, None, 1, [])).rows

    assert (title, peer) == ("Tiny", "-")
    assert float(ours.split()[0]) > 0
    assert float(floor.split()[0]) > 0


def test_it_counts_what_a_crowd_asks_of_both_servers(conductor, lakefs, tmp_path, monkeypatch):
    monkeypatch.setattr(crowd, "WIDTHS", [12])

    ((_, read, requests, landed, retries),) = crowd.crowd(Rig(conductor, lakefs, tmp_path, None, 1, [])).rows

    assert (landed, retries) == ("12", "0")
    assert int(read.split()[0]) > 0
    assert 10 < int(requests) <= 40
