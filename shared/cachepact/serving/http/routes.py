"""The service's routes, on aiohttp, which limits a request's headers as well as its body."""

import asyncio
import logging
import time
from typing import Any

from aiohttp import web
from aiohttp.http import HttpProcessingError
from pydantic_core import to_json

from cachepact.errors import InputError
from cachepact.serving.http import contract
from cachepact.serving.http.contract import ERRORS, MOST_BYTES, Readiness, openapi
from cachepact.serving.http.lists import Lists
from cachepact.serving.http.sources import log

_TEXT = "text/plain; version=0.0.4; charset=utf-8"


class _TooLarge(Exception):
    pass


class Routes:
    """The handlers.

    Attributes:
        is_stopping: Once it is set, the service is not ready, and ends a connection after a reply.
        arriving: How many requests' bodies are still on their way.
    """

    def __init__(self, lists: Lists) -> None:
        self._lists, self._metrics = lists, lists.metrics
        self.is_stopping, self.arriving = False, 0
        self._pages = {
            "/healthz": self._health,
            "/readyz": self._readiness,
            "/metrics": self._metrics_page,
            "/openapi.json": self._openapi,
        }

    def runner(self) -> web.ServerRunner:
        """Return aiohttp's low-level server, since its router would add a tenth to a request."""
        own_log = log.getChild("http")
        own_log.addFilter(_is_our_fault)
        server = web.Server(self._reply, access_log=None, logger=own_log, auto_decompress=False)
        return web.ServerRunner(server, shutdown_timeout=1)

    async def _reply(self, request: web.BaseRequest) -> web.Response:
        if request.method != "POST" or request.path != "/v1/list":
            return self._other(request)
        start = time.perf_counter()
        try:
            stream = request.content
            body = stream.read_nowait() if stream.is_eof() else await self._await(request)
            if len(body) > MOST_BYTES:
                raise _TooLarge
            response = self._json(self._lists.answer(body))
        except InputError as error:
            if request.headers.get("Content-Encoding", "identity") != "identity":
                return self._failure("compressed", "send the body without a Content-Encoding")
            return self._failure("bad_request", str(error))
        except _TooLarge:
            return self._failure("too_large", f"the body is over {MOST_BYTES:,} bytes", ends=True)
        except TimeoutError:
            return self._failure("too_slow", "the body did not arrive in time", ends=True)
        except (ConnectionError, HttpProcessingError, web.RequestPayloadError):
            return self._failure("bad_request", "the body is cut short or broken", ends=True)
        except Exception:
            log.exception("a list failed")
            return self._failure("internal", "the service failed; its log has the cause")
        self._metrics.seconds.observe(time.perf_counter() - start)
        return response

    async def _await(self, request: web.BaseRequest) -> bytes:
        """Wait for a body, but for no more of it than passes the limit."""
        if (request.content_length or 0) > MOST_BYTES:
            raise _TooLarge
        if request.headers.get("Expect", "").lower() == "100-continue" and request.transport:
            request.transport.write(b"HTTP/1.1 100 Continue\r\n\r\n")
        body = bytearray()
        self.arriving += 1
        try:
            async with asyncio.timeout(contract.BODY_SECONDS):
                while len(body) <= MOST_BYTES and (part := await request.content.readany()):
                    body += part
        finally:
            self.arriving -= 1
        return bytes(body)

    def _other(self, request: web.BaseRequest) -> web.Response:
        page = self._pages.get(request.path)
        if page and request.method in ("GET", "HEAD"):
            return page()
        if not page and request.path != "/v1/list":
            return self._failure("not_found", "there is no such route; see /openapi.json")
        allowed = "GET, HEAD" if page else "POST"
        response = self._failure("wrong_method", f"{request.path} takes {allowed}")
        response.headers["Allow"] = allowed
        return response

    def _health(self) -> web.Response:
        return self._json({"alive": True})

    def _readiness(self) -> web.Response:
        policy, feed = self._lists.policy, self._lists.feed
        state = Readiness(
            ready=not self.is_stopping,
            policy=policy.state() if policy else None,
            feed=feed.state() if feed else None,
        )
        return self._json(state, 200 if state.ready else 503)

    def _metrics_page(self) -> web.Response:
        return web.Response(body=self._metrics.text(), headers={"Content-Type": _TEXT})

    def _openapi(self) -> web.Response:
        return self._json(openapi([*self._lists.required]))

    def _json(self, content: Any, status: int = 200) -> web.Response:
        response = web.Response(
            body=to_json(content), status=status, content_type="application/json"
        )
        if self.is_stopping:
            response.force_close()
        return response

    def _failure(self, code: str, message: str, *, ends: bool = False) -> web.Response:
        self._metrics.errors[code] += 1
        response = self._json({"error": {"code": code, "message": message}}, ERRORS[code])
        if ends:
            response.force_close()
        return response


def _is_our_fault(record: logging.LogRecord) -> bool:
    """Leave malformed HTTP out of the log, where its bytes could name a user."""
    malformed = HttpProcessingError, web.RequestPayloadError
    return not (record.exc_info and isinstance(record.exc_info[1], malformed))
