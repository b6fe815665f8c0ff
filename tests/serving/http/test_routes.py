"""The service's answers, limits and metrics, on a real socket."""

import gzip
import json
import socket
import time
from warnings import catch_warnings

import pytest
from hypothesis import given
from hypothesis import strategies as st
from jsonschema import ValidationError
from openapi_spec_validator import validate

import cachepact
from cachepact.errors import CachepactError, InputError
from cachepact.serving.http import contract
from cachepact.serving.http.server import serve, warn_if_exposed
from cachepact.serving.switchback import Switchback
from tests.serving.helpers import KEYS, write_signed
from tests.serving.http.helpers import QUESTION, Client, write_feed

LISTS = {"ann": {"b": 1, "c": 0.5, "d": 0.5}, "bob é": {"a": 1}}
BOTH = {"keys": KEYS, "feed_key": KEYS["cdn"], "port": 0}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("served")
    write_signed(folder / "results", LISTS)
    write_feed(folder / "feed.json", "c")
    return folder / "results", folder / "feed.json"


@pytest.fixture(scope="module")
def client(files):
    with serve(*files, **BOTH) as server:
        yield Client(server.url)


def test_the_document_is_openapi_and_each_of_its_routes_answers(client):
    validate(client.document)
    for path, methods in client.document["paths"].items():
        for method in methods:
            body = json.dumps(QUESTION) if method == "post" else None
            assert client.call(method.upper(), path, body)[0] == 200


def test_a_user_of_the_deal_gets_what_python_draws_with_the_tag(client, files):
    policy, seen = cachepact.read_policy(files[0]), set()
    for seed, new in ((0, 0), (1, 0), ("session", 0), (2, 1)):
        items = policy.recommend("ann", list("xbcd"), seed, new)
        assert client.ask(items=list("xbcd"), seed=seed, new_titles=new) == {
            "items": items,
            "source": "policy",
            "tag": "ann",
            "agreement": cachepact.verify(files[0]).agreement,
            "why_not": {},
        }
        seen |= {*items}
    assert seen == {*"xbcd"}
    assert client.ask(user="bob é")["tag"] == "bob é"


@pytest.mark.parametrize(
    ("changes", "items", "source", "why_not"),
    [
        ({}, "c", "feed", {}),
        ({"user": None}, "c", "feed", {}),
        ({"weight": 0}, "a", "feed", {}),
        ({"min_quality": 1}, "a", "feed", {}),
        ({"new": ["a"]}, "a", "feed", {}),
        ({"items": list("acbc"), "scores": [1, 0.99, 0.5, 0.1]}, "c", "feed", {}),
        ({"region": "AMS"}, "a", "recommender", {"feed": "unknown_region"}),
        ({"slots": 9}, "abcd", "recommender", {"feed": "no_choice"}),
    ],
)
def test_the_feed_has_everyone_else_and_gives_no_tag(client, changes, items, source, why_not):
    assert client.ask(**{"user": "eve"} | changes) == {
        "items": [*items],
        "source": source,
        "tag": None,
        "agreement": None,
        "why_not": {"policy": "unknown_user", **why_not},
    }


@pytest.mark.filterwarnings("ignore:the agreed period")
@pytest.mark.parametrize(
    ("period", "reason"),
    [
        ({"end": "2020-01-01T00:00:00Z"}, "ended"),
        ({"start": "2999-01-01T00:00:00Z"}, "not_started"),
    ],
)
def test_outside_the_period_the_feed_or_else_the_recommender_serves(
    files, tmp_path, period, reason
):
    write_signed(tmp_path, LISTS, **period)
    with serve(tmp_path, files[1], **BOTH) as both, serve(tmp_path, keys=KEYS, port=0) as alone:
        steered, client = Client(both.url).ask(), Client(alone.url)
        plain = client.ask({"user": "ann", "items": list("abcd")})
        assert client.ask(slots=3)["items"] == list("abc")
        assert client.call("GET", "/readyz")[0] == 200
    assert (steered["items"], plain["items"]) == (["c"], ["a", "b"])
    for answer in (steered, plain):
        assert (answer["tag"], answer["why_not"]) == (None, {"policy": reason})


@pytest.fixture
def off_in_fra(tmp_path):
    groups, start = {"FRA": "FRA", "AMS": "AMS"}, int(time.time()) - 5
    tests = (
        Switchback(seed=str(n), start=start, block_seconds=3600, blocks=9, groups=groups)
        for n in range(99)
    )
    test = next(own for own in tests if own.is_on("AMS") and not own.is_on("FRA"))
    test.write(path := tmp_path / "test.json")
    return path


def test_an_off_block_turns_off_the_policy_and_the_feed(files, off_in_fra):
    with serve(*files, switchback=off_in_fra, **BOTH) as server:
        client = Client(server.url)
        off, on = client.ask(), client.ask(region="AMS")
        status, content = client.call("POST", "/v1/list", json.dumps(QUESTION | {"region": None}))
    assert (off["items"], off["tag"]) == (["a"], None)
    assert off["why_not"] == {"policy": "off", "feed": "off"}
    assert on["tag"] == "ann"
    assert status == 400 and "name the region" in content["error"]["message"]


def test_plays_that_are_tagged_as_told_earn_the_rebate_of_the_deal_s_lists_alone(
    files, off_in_fra, tmp_path
):
    """The recommender itself now prefers the discounted titles, which must earn nothing."""
    lines = ["time,method,status,item,bytes,tag"]
    with serve(*files, switchback=off_in_fra, **BOTH) as server:
        client = Client(server.url)
        for user, region in (("ann", "AMS"), ("ann", "FRA"), ("eve", "AMS"), ("ann", "AMS")):
            answer = client.ask(user=user, region=region, items=list("dcba"), slots=2)
            for item in answer["items"]:
                moment = f"2026-04-01T00:00:{len(lines):02}Z"
                lines.append(f"{moment},GET,200,{item},1000,{answer['tag'] or ''}")
    (log := tmp_path / "log.csv").write_text("\n".join(lines))
    with catch_warnings(action="ignore"):
        cachepact.settle(files[0], log, tmp_path / "bill", fields={"tag": "tag"})
    bill = json.loads((tmp_path / "bill/summary.json").read_text())
    assert (bill["bytes"], bill["discounted_bytes"]) == (8000, 2000)
    assert len((tmp_path / "bill/unagreed.csv").read_text().splitlines()) == 1


@given(st.data())
def test_any_question_that_the_document_allows_gets_distinct_candidates(client, data):
    items = data.draw(st.lists(st.sampled_from("abcd") | st.text(max_size=2), max_size=8))
    finite = st.floats(allow_nan=False, allow_infinity=False)
    keys = {
        "user": st.sampled_from([None, "ann", "eve", ""]),
        "scores": st.lists(finite | st.floats(0, 1), min_size=len(items), max_size=len(items)),
        "slots": st.integers(1, 4),
        "seed": st.none() | st.integers() | st.text(),
        "new_titles": st.integers(0, 3),
        "weight": finite.map(abs),
        "min_quality": st.floats(0, 1),
        "new": st.lists(st.sampled_from("abcd")),
    }
    changes = data.draw(st.fixed_dictionaries(keys))
    answer = client.ask(items=items, **changes)
    slots = 2 if answer["tag"] else changes["slots"]
    assert len(answer["items"]) == len({*answer["items"]} & {*items}) == min(slots, len({*items}))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"items": ...}, "items: Field required"),
        ({"items": ["a", 2, "c", "d"]}, "items[1]: Input should be a valid string"),
        ({"items": ["a"] * 10_001}, "items: List should have at most 10000"),
        ({"user": ...}, "user: it is required, as this service has a policy"),
        ({"region": ...}, "region: it is required"),
        ({"scores": None}, "scores: it is required, as this service has a feed"),
        ({"user": "x" * 1025}, "user: String should have at most"),
        ({"slots": 0}, "slots: "),
        ({"slots": "3"}, "slots: "),
        ({"weight": -1}, "weight: "),
        ({"usr": "ann"}, "usr: Extra inputs"),
    ],
)
def test_what_the_document_forbids_is_refused_with_the_cause(client, changes, cause):
    question = {key: value for key, value in (QUESTION | changes).items() if value is not ...}
    status, content = client.call("POST", "/v1/list", json.dumps(question))
    assert status == 400 and content["error"]["message"].startswith(cause)
    with pytest.raises(ValidationError):
        client.ask(question)


def test_other_bad_requests_get_json_errors_and_are_counted(client):
    text, before = json.dumps(QUESTION), client.metrics()
    bodies = (
        *("", "[]", text[:-1], "[" * 9999, b"\xff", text.replace("ann", r"\ud800")),
        *(text.replace("0.99", bad) for bad in ("NaN", "1e999", "1, 2")),
    )
    for body in bodies:
        assert client.call("POST", "/v1/list", body)[0] == 400, body
    packed = gzip.compress(text.encode())
    assert client.call("POST", "/v1/list", packed, {"Content-Encoding": "gzip"})[0] == 415
    assert client.call("GET", "/v1/list")[0] == client.call("POST", "/readyz")[0] == 405
    assert client.call("GET", "/ann%0A")[0] == client.call("GET", "/")[0] == 404
    after = client.metrics()
    assert {k: n - before[k] for k, n in after.items() if "errors" in k and n > before[k]} == {
        "errors_total bad_request": len(bodies),
        "errors_total compressed": 1,
        "errors_total wrong_method": 2,
        "errors_total not_found": 2,
    }


@pytest.mark.parametrize("is_chunked", [False, True])
def test_a_body_may_reach_the_limit_and_not_pass_it(client, is_chunked):
    for size, expected in ((1 << 20, 200), ((1 << 20) + 1, 413), (3 << 20, 413)):
        body = json.dumps(QUESTION).encode().ljust(size)
        parts = iter([body[at : at + 5000] for at in range(0, size, 5000)])
        assert client.call("POST", "/v1/list", parts if is_chunked else body)[0] == expected


def test_a_client_that_waits_for_leave_to_send_its_body_gets_it(client):
    body, (host, port) = json.dumps(QUESTION).encode(), client.address.split(":")
    head = "POST /v1/list HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n"
    for size, statuses in ((len(body), (100, 200)), (1 << 30, (413,))):
        with socket.create_connection((host, port), timeout=20) as connection:
            for status, sent in zip(statuses, (head.format(size).encode(), body), strict=False):
                connection.sendall(sent)
                assert connection.recv(999).startswith(b"HTTP/1.1 %d" % status)


def test_a_long_header_is_refused_and_not_logged(client, caplog):
    assert client.send("GET", "/healthz", headers={"Cookie": "ann" * 5000})[0] == 400
    assert client.ask()["tag"] and not caplog.text


def test_a_body_that_stalls_is_timed_out(client, monkeypatch):
    monkeypatch.setattr(contract, "BODY_SECONDS", 0.05)
    assert client.call("POST", "/v1/list", "{", {"Content-Length": "99"})[0] == 408


def test_the_metrics_count_lists_and_gain_no_label(client):
    before = client.metrics()
    for changes in ({}, {}, {"user": "eve"}, {"user": "eve", "region": "nowhere"}):
        client.ask(**changes)
    after = client.metrics()
    assert after.keys() == before.keys()
    counts = [key for key in after if key.startswith(("lists_", "unused_", "list_seconds_count"))]
    assert {key: after[key] - before[key] for key in counts if after[key] > before[key]} == {
        "lists_total policy": 2,
        "lists_total steered": 1,
        "lists_total recommender": 1,
        "unused_total policy unknown_user": 2,
        "unused_total feed unknown_region": 1,
        "list_seconds_count": 4,
    }
    assert after["age_seconds feed"] + after["left_seconds feed"] == pytest.approx(600, abs=1)


def test_a_start_that_cannot_work_names_the_cause(files):
    with pytest.raises(InputError, match="a policy, a feed or both"):
        serve()
    with pytest.raises(InputError, match="not served"):
        serve(feed=files[1], keys=KEYS)
    with pytest.raises(CachepactError, match="not with the key expected"):
        serve(files[0], keys={"cp": KEYS["cdn"]})
    for bad in ({"port": 70_000}, {"poll": 0}, {"drain": float("nan")}):
        with pytest.raises(InputError, match=next(iter(bad))):
            serve(*files, **bad)
    taken = socket.create_server(("127.0.0.1", 0))
    with taken, pytest.raises(CachepactError, match=r"cannot listen on 127\.0\.0\.1"):
        serve(files[0], keys=KEYS, port=taken.getsockname()[1])


def test_no_pinned_key_and_an_address_beyond_loopback_draw_warnings(files):
    with pytest.warns(cachepact.CachepactWarning) as warnings, serve(*files, port=0):
        warn_if_exposed(["127.0.0.1", "::1"])
        warn_if_exposed(["::1", "0.0.0.0"])
    texts = ("replace the policy", "steer the lists", "listens on 0.0.0.0")
    assert all(text in str(own.message) for text, own in zip(texts, warnings, strict=True))
