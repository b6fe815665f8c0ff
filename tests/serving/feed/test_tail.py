"""Following reads each line once, however the logs grow and are rotated."""

import gzip
import json
import os
import random
import re
import shutil
import signal
import subprocess
import sys
import time
from collections import Counter

import pytest
import zstandard

from cachepact import InputError
from cachepact.api.feed import write_feed
from cachepact.formats.logs import LogSpec
from cachepact.importers.cdn.caches import CacheOverrides
from cachepact.outputs.notices import collecting
from cachepact.serving.feed import tail
from cachepact.serving.feed.follower import Follower
from cachepact.serving.feed.publisher import Publisher
from cachepact.serving.feed.reader import read_feed
from live import servers
from tests.formats.logs.buckets import running_minio, use_only
from tests.serving.feed.helpers import KEY, lines, log_of, stored_costs

WHEN = 1772323200


@pytest.fixture
def log(tmp_path):
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs/access.log").touch()
    return tmp_path / "logs/access.log"


def append(path, data):
    with path.open("ab") as file:
        file.write(data)


def fail(error):
    raise error


class Reader:
    def __init__(self, *sources, spec=None):
        self.tail = tail.Tail(sources, spec or LogSpec(), fail)

    def texts(self):
        return [file.open().read() for batch in self.tail.batches() for file in batch]

    def poll(self):
        texts = self.texts()
        assert all(text.endswith(b" MISS\n") for text in texts)
        return sorted(int(n) for text in texts for n in re.findall(rb"GET /t(\d+) ", text))


@pytest.mark.parametrize("is_folder", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_any_mix_of_writes_and_rotations_gives_each_line_once(log, seed, is_folder):
    rng, reader = random.Random(seed), Reader(log.parent if is_folder else log)
    seen, written, rest, rotations = reader.poll(), 0, b"", 0
    for step in range(150):
        action = rng.choice(["write"] * 4 + ["poll"] * 3 + ["rename", "copy", "hole", "compress"])
        old = log.with_name(f"access.log.{rotations}")
        if action == "write":
            data = rest + lines(written, written := written + rng.choice([1, 2, 30]), WHEN)
            cut = rng.choice([len(data), len(data) - 20])
            append(log, data[:cut])
            os.utime(log, ns=(step, step))
            rest = data[cut:]
        elif action == "poll":
            seen += reader.poll()
        elif action == "compress":
            for plain in log.parent.glob("*[0-9]"):
                suffix, pack = rng.choice([(".gz", gzip.compress), (".zst", zstandard.compress)])
                packed, data = plain.with_name(plain.name + suffix), pack(plain.read_bytes())
                packed.write_bytes(data[: len(data) // 2])
                seen += reader.poll()
                packed.write_bytes(data)
                seen += reader.poll() if rng.random() < 0.5 else []
                plain.unlink()
        elif not rest:
            rotations += 1
            if action == "rename":
                log.rename(old)
                seen += reader.poll() if rng.random() < 0.5 else []
                log.touch()
            else:
                old.write_bytes(log.read_bytes()[:150])
                seen += reader.poll()
                shutil.copy(log, old)
                log.write_bytes(bytes(log.stat().st_size if action == "hole" else 0))
    append(log, rest)
    assert sorted(seen + reader.poll()) == [*range(written)]
    assert rotations > 3 and not reader.poll()


def test_the_earlier_rotations_of_a_named_file_and_its_neighbours_are_not_read(log):
    for name in ("access.log.1", "access.log.other", "access.log2"):
        log.with_name(name).write_bytes(lines(100, 110) + name.encode())
    log.write_bytes(lines(0, 3))
    reader = Reader(log)
    assert reader.poll() == [0, 1, 2]
    old = log.with_name("access.log.1")
    log.with_name("access.log.2.gz").write_bytes(gzip.compress(old.read_bytes()))
    append(log, lines(3, 5))
    log.replace(old)
    assert reader.poll() == [3, 4]


def test_servers_whose_logs_begin_alike_are_told_apart(log):
    other, reader = log.with_name("other.log"), Reader(log.parent)
    log.write_bytes(lines(0, 1, WHEN))
    other.write_bytes(lines(0, 3, WHEN))
    seen = reader.poll()
    append(log, lines(7, 9, WHEN))
    assert sorted(seen + reader.poll()) == [0, 0, 1, 2, 7, 8]


def test_equal_logs_of_two_locations_are_no_copies(log):
    for name in ("FRA.log", "AMS.log"):
        log.with_name(name).write_bytes(lines(0, 2, WHEN))
    assert Reader(log.parent, spec=LogSpec(location=r"(\w+)\.log")).poll() == [0, 0, 1, 1]


def test_a_truncation_in_the_middle_of_a_read_mixes_no_texts(log, monkeypatch):
    monkeypatch.setattr(tail, "READ_BYTES", 1000)
    monkeypatch.setattr(tail, "BATCH_BYTES", 1)
    log.write_bytes(lines(0, 100))
    reader = Reader(log)
    batches = reader.tail.batches()
    count = next(batches)[0].open().read().count(b"\n")
    shutil.copy(log, log.with_name("access.log.1"))
    log.write_bytes(lines(100, 300))
    assert not [*batches]
    assert reader.poll() == [*range(count, 300)]


def test_a_rotation_between_the_listing_and_the_reading_loses_nothing(log, monkeypatch):
    def listed_and_rotated(source):
        files = listing(source)
        log.rename(log.with_name("access.log.1"))
        log.write_bytes(lines(5, 20))
        return files

    reader, listing = Reader(log), tail._files_of
    assert not reader.poll()
    log.write_bytes(lines(0, 5))
    with monkeypatch.context() as patch:
        patch.setattr(tail, "_files_of", listed_and_rotated)
        seen = reader.poll()
    assert sorted(seen + reader.poll()) == [*range(20)]


def test_new_lines_come_under_their_header(log):
    reader, top = Reader(log), b"#Version: 1.0\n#Fields: a b\n"
    log.write_bytes(top)
    assert not reader.texts()
    append(log, b"2026 x\n#Fields: b a\ny 2026\n")
    assert reader.texts() == [log.read_bytes()]
    append(log, b"z 2026\n")
    assert reader.texts() == [top + b"#Fields: b a\nz 2026\n"]


def test_files_that_are_gone_are_forgotten(log):
    reader = Reader(log.parent)
    for n in range(250):
        log.write_bytes(lines(n, n + 1))
        os.utime(log, ns=(n, n))
        assert reader.poll() == [n]
    assert len(reader.tail._cursors) <= 101 and len(reader.tail._unchanged) == 1


@pytest.mark.parametrize("batch", [1 << 21, 1 << 25])
def test_an_overlong_line_is_dropped_alone(log, monkeypatch, batch):
    monkeypatch.setattr(tail, "BATCH_BYTES", batch)
    log.write_bytes(lines(0, 20) + b"x" * (5 << 20) + b"\n" + lines(20, 21))
    texts = Reader(log).texts()
    assert sum(map(len, texts)) < 3 << 20 and texts[-1].endswith(lines(20, 21)[-40:])


@pytest.fixture
def notices():
    with collecting() as own:
        yield own


def follower_of(source, out, valid=3600):
    return Follower(Publisher(out, KEY, valid, CacheOverrides({"*": 1e-5})), [source], LogSpec())


def test_a_log_that_has_stopped_keeps_no_feed_fresh(log, tmp_path, notices):
    follower = follower_of(log, out := tmp_path / "feed.json", valid=600)
    assert not follower.poll() and not out.exists()
    log.write_bytes(lines(0, 5, time.time() - 700))
    assert follower.poll() and read_feed(out).status == "stale"
    append(log, lines(5, 6).replace(b" 200 ", b" 404 "))
    assert not follower.poll() and not follower.poll()
    assert sum("no request has come" in notice for notice in notices) == 1
    append(log, lines(6, 7))
    assert follower.poll() and read_feed(out).status == "fresh"
    assert follower.summary["requests"] == 6


def test_a_file_that_is_read_in_cuts_does_not_overlap_itself(log, tmp_path, notices, monkeypatch):
    monkeypatch.setattr(tail, "READ_BYTES", 300)
    monkeypatch.setattr(tail, "BATCH_BYTES", 900)
    log.write_bytes(lines(0, 1) * 30)
    publisher = Publisher(tmp_path / "feed.json", KEY, 3600, CacheOverrides({"*": 1e-5}))
    Follower(publisher, [log], LogSpec(overlap="drop")).poll()
    assert publisher.requests == 30


def test_tables_are_followed_too_and_a_bad_file_spoils_no_other(log, tmp_path, notices):
    follower, table = follower_of(log.parent, tmp_path / "feed.json"), log_of(range(9), sizes=1000)
    log.write_text(table[:3].write_csv())
    follower.poll()
    append(log, table[3:5].write_csv(include_header=False).encode())
    table[5:7].write_parquet(log.with_name("more.parquet"))
    log.with_name("more.json.gz").write_bytes(gzip.compress(table[7:].write_ndjson()[:-1].encode()))
    log.with_name("error.log").write_text("2026/03/01 00:00:00 [error] no disk\n" * 3)
    assert follower.poll() and not follower.poll()
    assert follower.summary["requests"] == len(stored_costs(tmp_path / "feed.json")[0]) == 9
    assert sum("error.log" in notice for notice in notices) == 1


def test_a_feed_that_cannot_be_written_is_tried_again(log, tmp_path, notices):
    (folder := tmp_path / "out").mkdir()
    follower = follower_of(log, folder / "feed.json")
    log.write_bytes(lines(0, 3))
    assert follower.poll()
    shutil.rmtree(folder)
    assert not follower.poll() and "cannot write" in notices[-1]
    folder.mkdir()
    assert follower.poll()


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (b"no log 2026\nat all 2026\n", {}, "no log of a known format"),
        ("time,item\n".encode("utf-16"), {}, "UTF-16"),
        (lines(0, 3).replace(b" MISS", b""), {}, "no cache status"),
        (b"", {"logs": "nowhere.log"}, "no such file"),
        (b"", {"end": "2030-01-01"}, "--end does not go"),
        (b"", {"every": "2h"}, "longer than --every"),
    ],
    ids=range(6),
)
def test_bad_input_at_the_start_is_an_error(log, tmp_path, notices, text, options, message):
    log.write_bytes(text)
    with pytest.raises(InputError, match=message):
        write_feed(**{"logs": log, "out": tmp_path / "feed.json", "follow": True} | options)


@pytest.mark.slow
def test_new_objects_in_a_bucket_are_read_once(tmp_path, monkeypatch):
    with running_minio(tmp_path) as minio:
        use_only(monkeypatch, minio.port, tmp_path)
        minio.put({"cdn/b.gz": gzip.compress(lines(0, 3))})
        reader = Reader("s3://logs/cdn/")
        assert reader.poll() == [0, 1, 2]
        minio.put({"cdn/a/late.log": lines(3, 5), "other/c.log": lines(9, 10)})
        assert [reader.poll(), reader.poll()] == [[3, 4], []]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["create", "copytruncate"])
def test_the_command_follows_nginx_under_logrotate(tmp_path, how):
    try:
        logrotate, _ = map(servers.program, ("logrotate", "nginx"))
    except servers.NotInstalled as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))
    log, out, said = tmp_path / "access.log", tmp_path / "feed.json", tmp_path / "said"
    reopen = f"delaycompress\npostrotate\nkill -USR1 $(cat {tmp_path}/nginx.pid)\nendscript"
    settings = f"rotate 9\ncompress\n{how}\n{reopen if how == 'create' else ''}\n"
    (config := tmp_path / "rotate.conf").write_text(f"{log} {{\n{settings}}}\n")
    config.chmod(0o644)
    command = [sys.executable, "-m", "cachepact", "feed", log, "--out", out, "--capacity", "1GB"]
    command += ["--follow", "--every", "0.3s", "--json"]

    def wait_until_read(requests):
        deadline = time.monotonic() + 60
        while f'"requests": {requests},' not in said.read_text():
            assert feed.poll() is None and time.monotonic() < deadline, said.read_text()[-500:]
            time.sleep(0.05)

    asked = Counter()
    with (
        servers.origin(lambda _: 1000) as origin,
        servers.nginx(tmp_path, origin) as cache,
        said.open("w") as file,
        subprocess.Popen(command, stdout=file) as feed,
    ):
        try:
            for turn in range(6):
                urls = [f"/t{turn}-{n % 7}" for n in range(40)]
                asked.update(urls)
                cache.fetch_all(urls)
                if turn in (0, 5):
                    wait_until_read(asked.total())
                elif how == "copytruncate":  # That loses a line which is written meanwhile.
                    servers.wait_for(lambda: log.read_bytes().count(b"\n") == 40)
                rotate = [logrotate, "--force", "--state", tmp_path / "state", config]
                subprocess.run(rotate, check=True, timeout=60)
            cache.fetch_all(["/last"])
            wait_until_read(asked.total() + 1)
        finally:
            feed.send_signal(signal.SIGTERM)
    assert feed.returncode == 0 and len([*tmp_path.glob("access.log.*.gz")]) >= 4
    summary = json.loads("{" + said.read_text().rpartition("}\n{")[2])
    assert summary["regions"]["*"]["views"] == pytest.approx(asked.total() + 1)
    assert stored_costs(out)[0].keys() == {*asked, "/last"}


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_command_cleanly_while_it_reads(tmp_path, number):
    log, out, scratch = tmp_path / "edge.csv", tmp_path / "feed.json", tmp_path / "scratch"
    scratch.mkdir()
    rows = "".join(f"{int(time.time())},t{n % 99},1000,GET,200\n" for n in range(200_000))
    log.write_text("time,item,bytes,method,status\n" + rows)
    command = [sys.executable, "-m", "cachepact", "feed", log, "--out", out, "--capacity", "20kB"]
    env = {**os.environ, "TMPDIR": str(scratch)}
    with subprocess.Popen([*command, "--follow"], env=env, stderr=subprocess.PIPE) as feed:
        while feed.poll() is None and not (out.exists() or any(scratch.iterdir())):
            time.sleep(0.005)
        feed.send_signal(number)
        assert feed.wait(120) == 0, feed.stderr.read()
    assert len(stored_costs(out)[0]) == 99 and not any(scratch.iterdir())
