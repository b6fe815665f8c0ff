"""What a log leaves in doubt is said, and an option settles it."""

import json
import random
from collections import Counter

import pytest

from cachepact.errors import InputError
from cachepact.formats.logs import LogSpec, batches, parts, read_logs
from cachepact.formats.logs.sampling import require_whole
from cachepact.outputs.notices import collecting
from tests.formats.logs.helpers import ITEM, cloudflare, combined, draw, read, table, write


def doubts(*paths, **spec):
    with collecting() as notices, read_logs(paths, LogSpec(**spec)) as log:
        assert set(log.doubts) <= set(notices)
        return "\n".join(log.doubts)


def test_a_log_with_no_method_or_status(tmp_path):
    path = write(
        tmp_path / "log", ["time,item,bytes,code", "1700000000,a,1,503", "1700000001,a,1,200"]
    )
    assert "--assume method=GET" in doubts(path, assumed=("status",))
    assert "--field status=NAME" in doubts(path, assumed=("method",))
    settled = {"assumed": ("method",), "fields": {"status": "code"}}
    assert not doubts(path, **settled)
    assert read(path, **settled)[1].errors == 1


def test_an_unknown_cache_status_counts_only_on_a_request(tmp_path):
    rows = [(200, "Warm"), (200, "Warm"), (200, "MISS"), (404, "Odd"), (200, "-")]
    lines = [f"170000000{at},a,1,GET,{status},{word}" for at, (status, word) in enumerate(rows)]
    path = write(tmp_path / "log", ["time,item,bytes,method,status,cache_status", *lines])
    assert "count as none: 'Warm' (2). Say" in doubts(path)
    assert not doubts(path, statuses={"warm": "edge"})
    assert [row[4] for row in read(path, statuses={"warm": "edge"})[0]] == [True, True, False, None]


def test_hosts_are_told_apart_in_any_spelling(tmp_path):
    hosts = [
        "films.example.com",
        "FILMS.example.com:443",
        "films.example.com.",
        "rival.example.net",
    ]
    lines = [f"170000000{at},https://{host}/vod/a/1,1,GET,200" for at, host in enumerate(hosts)]
    lines.append("1700000009,https://static.example.org/logo.png,1,GET,200")
    path = write(tmp_path / "log", ["time,url,bytes,method,status", *lines])
    assert "2 hosts, and all are counted: 'films.example.com' (3), 'rival" in doubts(
        path, item=ITEM
    )
    for hosts, kept in (("films.example.com:443",), 3), (("*.net",), 1), (("*",), 4):
        counts = read(path, item=ITEM, hosts=hosts)[1]
        assert (counts.requests, counts.other_hosts) == (kept, 4 - kept)
        assert not doubts(path, item=ITEM, hosts=hosts)
    with pytest.raises(InputError, match=r"--host matches none .* 'films\.example\.com' \(3\)"):
        read(path, item=ITEM, hosts=("film.example.com",))


@pytest.mark.parametrize(("form", "seed"), [(combined, 0), (combined, 1), (table, 2)])
def test_a_shared_line_counts_as_often_as_one_file_has_it(form, seed, tmp_path, monkeypatch):
    monkeypatch.setattr(batches, "PART_ROWS", 1)
    monkeypatch.setattr(batches, "_BATCH_BYTES", 1)
    monkeypatch.setattr(parts, "BUCKET_ROWS", 40)
    rng, requests = random.Random(seed), draw(30, seed)
    files = [rng.choices(requests, k=20) for _ in range(3)]
    paths = [write(tmp_path / str(at), form(own)) for at, own in enumerate(files)]
    first, second, third = (Counter(request[:6] for request in own) for own in files)
    once = first | second | third
    assert f"files overlap in {60 - once.total()} lines" in doubts(*paths)
    for choice, expected in ("drop", once), ("keep", first + second + third):
        rows, counts, notices = read(*paths, item=ITEM, overlap=choice)
        assert (Counter(rows), counts.duplicates, notices) == (expected, 60 - expected.total(), "")


def test_equal_lines_in_one_file_and_another_clients_line_are_no_overlap(tmp_path):
    (line,) = combined(draw(1))
    other = f"192.0.2.9 {line.partition(' ')[2]}"
    paths = write(tmp_path / "a", [line, line]), write(tmp_path / "b", [other])
    assert (len(read(*paths)[0]), doubts(*paths)) == (3, "")


def test_an_id_that_may_recur_makes_a_repeat_only_of_the_same_request(tmp_path):
    one, other = (request._replace(id="same") for request in draw(2))
    paths = (
        write(tmp_path / "a", cloudflare([one, other])),
        write(tmp_path / "b", cloudflare([one])),
    )
    rows, counts, _ = read(*paths, item=ITEM)
    assert (rows, counts.duplicates) == ([one[:6], other[:6]], 1)


def test_a_request_takes_the_status_of_its_workers_largest_fetch_from_any_file(tmp_path):
    requests = draw(12)
    viewers = [json.loads(line) for line in cloudflare(requests)]
    fetches = []
    for line in viewers:
        fetch = line | {"RayID": "f", "ParentRayID": line["RayID"], "WorkerSubrequest": True}
        fetches += [fetch, fetch | {"EdgeResponseBytes": 0, "CacheCacheStatus": "dynamic"}]
        line |= {"CacheCacheStatus": "unknown", "ParentRayID": "00", "WorkerSubrequest": False}
    fetches.append(fetches[0] | {"ParentRayID": "in no file"})
    paths = [
        write(tmp_path / n, map(json.dumps, own)) for n, own in (("a", fetches), ("b", viewers))
    ]
    rows, counts, notices = read(*paths, item=ITEM)
    assert (rows, counts.internal, notices) == ([request[:6] for request in requests], 25, "")
    assert "'unknown' (12)" in doubts(paths[1])


@pytest.mark.parametrize(("cell", "size"), [("340.0", 340), ("3.4e2", 340), ("340.000", None)])
def test_bytes_may_be_written_as_a_float_but_not_like_thousands(cell, size, tmp_path):
    lines = ["time;item;bytes;status", "1700000000;a;1;200.0", f"1700000001;b;{cell};200"]
    rows = read(write(tmp_path / "log", lines))[0]
    assert [row[3] for row in rows] == [1, *filter(None, [size])]


@pytest.mark.parametrize(
    ("line", "spec", "advice"),
    [
        ('{"records": [{"time": "2026-04-01"}]}', {}, r"jq -c '\.records\[\]'"),
        ('{"log": "a line\\n", "time": "2026-04-01"}', {}, "jq -j .log"),
        ("1700000000 /a 1", {"log_format": "combined"}, "needs no --log-format"),
        ("1700000000 /a 1 more", {"log_format": "time,item,bytes"}, "without the 3 fields"),
    ],
)
def test_a_refusal_names_what_would_help(line, spec, advice, tmp_path):
    with pytest.raises(InputError, match=advice):
        read(write(tmp_path / "log", [line]), **spec)


@pytest.mark.parametrize(
    ("fields", "lacking"),
    [
        ("EdgeStartTimestamp,ClientRequestURI,EdgeResponseBytes", "ClientRequestSource"),
        ("timestamp,url,response_body_size,fastly_server", "fastly_is_edge"),
    ],
)
def test_a_cdn_log_that_cannot_tell_its_own_lines_says_so(fields, lacking, tmp_path):
    row = ",".join(["1700000000", "/a", "1", "x"][: fields.count(",") + 1])
    bare = write(tmp_path / "a", [fields, row])
    with collecting(), read_logs([bare], LogSpec(assumed=("method", "status"))) as log:
        (doubt,) = log.doubts
    assert f"has no {lacking}" in doubt and "--assume internal=false" in doubt
    assert lacking not in read(bare, assumed=("internal",))[2]
    whole = write(tmp_path / "b", [f"{fields},{lacking}", f"{row},1"])
    assert lacking not in read(whole)[2]


@pytest.mark.parametrize(
    ("rates", "cause"),
    [(["0", "0"], "rate 0,"), (["0", "1"], "rate 0,"), (["0.5", ""], "it is a sample")],
)
def test_a_stated_rate_other_than_one_never_passes_as_whole(rates, cause, tmp_path):
    lines = ["time,item,bytes,sample_rate", *(f"1700000000,a,1,{rate}" for rate in rates)]
    with (
        collecting(),
        read_logs([write(tmp_path / "log", lines)]) as log,
        pytest.raises(InputError, match=cause),
    ):
        require_whole(log, "it cannot be billed")
