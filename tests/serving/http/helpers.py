"""A client that holds every reply against the OpenAPI document, and feeds to serve."""

import json
import subprocess
import sys
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection

import jsonschema
from prometheus_client.parser import text_string_to_metric_families

from cachepact.agreement.keys.folder import read_signing_key
from cachepact.serving.feed.document import write_document
from cachepact.serving.feed.rule import Costs
from tests.serving.helpers import HOMES, KEYS

QUESTION = {
    "user": "ann",
    "region": "FRA",
    "items": list("abcd"),
    "scores": [1, 0.99, 0.98, 0.97],
    "slots": 1,
}
PINNED = [word for party, key in KEYS.items() for word in ("--key", f"{party}={key}")]


def write_feed(path, cheap, issued=None, seconds=600, signer="cdn"):
    """Write a feed for FRA in which one title costs nothing."""
    issued = time.time() if issued is None else issued
    costs = Costs({cheap: 0.0}, 1.0, 0.5)
    write_document(
        path, read_signing_key(HOMES[signer]), issued, {"FRA": (costs, issued + seconds)}
    )


class Client:
    def __init__(self, url):
        self.address = url.removeprefix("http://")
        self.document = json.loads(self.send("GET", "/openapi.json")[2])

    def send(self, method, path, body=None, headers=None):
        with closing(HTTPConnection(self.address, timeout=20)) as connection:
            connection.request(method, path, body, headers or {})
            reply = connection.getresponse()
            return reply.status, reply.headers, reply.read()

    def call(self, method, path, body=None, headers=None):
        """Return the status and the content, which must be as the document says."""
        status, found, content = self.send(method, path, body, headers)
        paths = self.document["paths"]
        route = paths.get(path, {}).get(method.lower()) or paths["/v1/list"]["post"]
        kind = found.get_content_type()
        content = json.loads(content) if kind == "application/json" else content.decode()
        self.check(route["responses"][str(status)]["content"][kind]["schema"], content)
        return status, content

    def check(self, schema, content):
        whole = {**schema, "components": self.document["components"]}
        jsonschema.Draft202012Validator(whole).validate(content)

    def ask(self, question=QUESTION, **changes):
        self.check({"$ref": "#/components/schemas/Question"}, question | changes)
        status, answer = self.call("POST", "/v1/list", json.dumps(question | changes))
        assert status == 200, answer
        return answer

    def metrics(self):
        """Return each sample by its name without the prefix, followed by its labels' values."""
        families = text_string_to_metric_families(self.call("GET", "/metrics")[1])
        return {
            " ".join([s.name.removeprefix("cachepact_"), *sorted(s.labels.values())]): s.value
            for family in families
            for s in family.samples
        }


def until(condition, seconds=30):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.01)


@contextmanager
def running(*words, before=()):
    """Yield the process of ``cachepact serve`` and its URL, once it answers."""
    command = [sys.executable, "-m", "cachepact", "serve", "--port", "0", *map(str, words)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*before, *command], **pipes) as process:
        try:
            line = process.stdout.readline()
            assert line.startswith("Serving on http://127.0.0.1:"), process.stderr.read()
            yield process, line.split()[-1]
        finally:
            process.kill()
