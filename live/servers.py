"""Real caches on loopback before a small origin. Varnish and nginx have the snippets of deploy/."""

import http.client
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from contextlib import closing, contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import takewhile
from pathlib import Path

DEPLOY = Path(__file__).parents[1] / "deploy"
HOST = "127.0.0.1"
UNUSED_RECORDS = "RespHeader", "RespUnset", "BereqHeader", "BerespHeader", "ExpKill", "Filters"
UNUSED_RECORDS += "BereqURL", "BackendOpen", "BackendClose", "TTL", "Storage", "Fetch_Body"


class NotInstalled(Exception):
    """A program is missing. The text says how to install it."""


@contextmanager
def serving(answer):
    """Run an origin that replies with ``answer(url, headers)``: a status, headers and a body.

    Its ``asked`` lists the URLs of its GETs, and ``sent`` the sizes of their bodies.
    """

    class Handler(BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"
        disable_nagle_algorithm = True  # Otherwise each miss waits 40 ms.

        def do_GET(self):
            self.rfile.read(int(self.headers.get("Content-Length", 0)))
            url = self.requestline.split()[1]  # In self.path, leading slashes are merged.
            if self.command == "GET":
                server.asked.append(url)
            status, headers, body = answer(url, self.headers)
            if self.command == "GET":
                server.sent.append(len(body))
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("Accept-Ranges", "bytes")
            for name, value in ({"Cache-Control": "max-age=3600"} | headers).items():
                self.send_header(name, value)
            self.end_headers()
            if self.command != "HEAD":
                self.wfile.write(body)

        do_HEAD = do_OPTIONS = do_POST = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer((HOST, 0), Handler) as server:
        server.asked, server.sent = [], []
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def origin(size_of):
    """Run an origin that serves ``size_of(path)`` bytes, or 404 for None."""

    def answer(url, _):
        size = size_of(url.partition("?")[0])
        return 404 if size is None else 200, {}, bytes(size or 0)

    return serving(answer)


class Cache:
    """A running cache, with one connection to it."""

    def __init__(self, connection, read_log):
        self.connection, self.read_log, self.requests = connection, read_log, 0

    def fetch(self, url, method="GET", headers=None):
        """Return the status, the headers and the body."""
        self.connection.request(method, url, headers=headers or {})
        response = self.connection.getresponse()
        self.requests += 1
        return response.status, response.headers, response.read()

    def ask(self, url, method="GET", headers=None):
        """Return the status and the size of the body."""
        status, _, body = self.fetch(url, method, headers)
        return status, len(body)

    def fetch_all(self, urls):
        """Return the bodies. The requests are pipelined, which is several times as fast."""
        if self.connection.sock is None:
            self.connection.connect()
        asked = "".join(f"GET {url} HTTP/1.1\r\nHost: {HOST}\r\n\r\n" for url in urls)
        self.connection.sock.sendall(asked.encode())
        self.requests += len(urls)
        bodies = []
        with self.connection.sock.makefile("rb") as stream:
            for url in urls:
                head = b"".join(takewhile(bytes.strip, stream))
                length = re.match(rb"(?si)HTTP/1.1 200 .*\ncontent-length: (\d+)", head)
                assert length, f"the cache answered {url} with {head}"
                bodies.append(stream.read(int(length[1])))
        return bodies

    def log(self):
        """The access log, once it has every request: a line is written after its response."""
        return wait_for(lambda: (text := self.read_log()).count(b"\n") >= self.requests and text)


@contextmanager
def varnish(folder, origin, storage="64m", log_space="160m"):
    """Varnish evicts in exact LRU order only with ``lru_interval=0``. Its log is read from shared
    memory at the end. Without the unused records, a request takes up to 2 kB of ``log_space``."""
    port, state = _free_port(), folder / "varnish"
    (folder / "main.vcl").write_text(
        f'vcl 4.1;\nbackend origin {{ .host = "{HOST}"; .port = "{origin.server_port}"; }}\n'
        f'include "{DEPLOY}/varnish/cachepact.vcl";\n'
    )
    command = [program("varnishd"), "-j", "none", "-F", "-T", "none", "-n", state]
    command += ["-a", f"{HOST}:{port}", "-f", folder / "main.vcl", "-s", f"malloc,{storage}"]
    command += ["-p", "lru_interval=0", "-p", "thread_pool_min=10", "-p", "timeout_idle=60"]
    command += ["-p", f"vsl_space={log_space}", "-p", "vsl_reclen=8k"]
    command += ["-p", "vsl_mask=" + ",".join(f"-{record}" for record in UNUSED_RECORDS)]
    dump = [program("varnishncsa"), "-d", "-n", state, "-f", DEPLOY / "varnish/cachepact.format"]
    with _running(command, port, folder) as connection:
        yield Cache(connection, lambda: subprocess.check_output(dump, timeout=60))


@contextmanager
def varnish_log(folder, path):
    """Have the Varnish that runs in ``folder`` log to a file, as it would in service."""
    command = [program("varnishncsa"), "-n", folder / "varnish", "-a", "-w", path]
    path.touch()
    with subprocess.Popen([*command, "-f", DEPLOY / "varnish/cachepact.format"]) as process:
        try:
            yield
        finally:
            process.terminate()


@contextmanager
def nginx(folder, origin, location=None):
    """Run nginx with the directives in ``location``, or else those that the snippet advises."""
    port, log = _free_port(), folder / "access.log"
    location = (location or nginx_advice()).replace("/var/log/nginx/cachepact.log", str(log))
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    (folder / "nginx.conf").write_text(
        f"""
        daemon off; master_process off; pid nginx.pid; error_log stderr;
        events {{}}
        http {{
            include "{DEPLOY}/nginx/cachepact.conf";
            {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            proxy_cache_path cache keys_zone=edge:1m;
            access_log off;
            upstream origin {{ server {HOST}:{origin.server_port}; }}
            server {{
                listen {HOST}:{port};
                keepalive_requests 1000000;
                location / {{
                    proxy_cache edge;
                    {location}
                }}
            }}
        }}"""
    )
    with _running([program("nginx"), "-p", folder, "-c", "nginx.conf"], port, folder) as connection:
        yield Cache(connection, log.read_bytes)


def nginx_advice():
    """Return the directives that the snippet's opening comment tells an operator to write."""
    snippet = (DEPLOY / "nginx/cachepact.conf").read_text()
    return "\n".join(re.findall(r"^# {5}(.*;)$", snippet, re.MULTILINE))


@contextmanager
def squid(folder, origin, log_format="squid", settings="strip_query_terms off"):
    """Run Squid. It never runs as root, so its files are in a folder that anyone may write in."""
    port = _free_port()
    with tempfile.TemporaryDirectory() as shared:
        Path(shared).chmod(0o777)
        log = Path(shared, "access.log")
        (folder / "squid.conf").write_text(
            f"""
            http_port {HOST}:{port} accel
            cache_peer {HOST} parent {origin.server_port} 0 no-query no-digest originserver
            http_access allow all
            never_direct allow all
            access_log stdio:{log} {log_format}
            cache_log {shared}/cache.log
            pid_filename none
            netdb_filename none
            pinger_enable off
            visible_hostname edge
            dns_nameservers {HOST}
            udp_incoming_address {HOST}
            shutdown_lifetime 0 seconds
            {settings}
            """
        )
        command = [program("squid"), "-N", "-n", f"test{port}", "-f", folder / "squid.conf"]
        with _running(command, port, folder) as connection:
            # The probe of the port is logged as a connection that asked for nothing.
            yield Cache(
                connection, lambda: re.sub(rb".*error:transaction.*\n", b"", log.read_bytes())
            )


@contextmanager
def traffic_server(folder, origin, log_format="squid"):
    """Run Traffic Server with one of the formats of its package's own logging.yaml."""
    port, log = _free_port(), folder / "access.log"
    formats = Path("/etc/trafficserver/logging.yaml").read_text().partition("\n  logs:")[0]
    records = {
        "http.server_ports": f"STRING {port}:ip-in={HOST}",
        "admin.user_id": "STRING #-1",
        "local_state_dir": f"STRING {folder}",
        "log.logfile_dir": f"STRING {folder}",
        "log.max_secs_per_buffer": "INT 1",
        "log.periodic_tasks_interval": "INT 1",
        "log.max_space_mb_headroom": "INT 1",
        "http.wait_for_cache": "INT 2",
        "url_remap.pristine_host_hdr": "INT 1",
        "dns.nameservers": f"STRING {HOST}",
        "dns.resolv_conf": "STRING NULL",
        "dns.local_ipv4": f"STRING {HOST}",
        "crash_log_helper": "STRING NULL",
    }
    files = {
        "records.config": "".join(f"CONFIG proxy.config.{k} {v}\n" for k, v in records.items()),
        "remap.config": f"map / http://{HOST}:{origin.server_port}/\n",
        "storage.config": f"{folder} 256M\n",
        "logging.yaml": f"{formats}\n  logs: [{{filename: access, format: {log_format}}}]\n",
        "ip_allow.yaml": f"ip_allow: [{{apply: in, ip_addrs: {HOST}, action: allow}}]\n",
    }
    for name, text in files.items():
        (folder / name).write_text(text)
    environment = os.environ | {"PROXY_CONFIG_CONFIG_DIR": str(folder)}
    with _running([program("traffic_server")], port, folder, environment) as connection:
        yield Cache(connection, lambda: log.read_bytes() if log.exists() else b"")


@contextmanager
def haproxy(folder, origin, settings=""):
    port = _free_port()
    (folder / "haproxy.cfg").write_text(
        f"""
        cache edge
            total-max-size 16
            max-object-size 1000000
            max-age 3600
        listen web
            bind {HOST}:{port}
            mode http
            log stdout format rfc3164 local0
            option httplog
            option dontlognull
            timeout connect 60s
            timeout client 60s
            timeout server 60s
            http-request cache-use edge
            http-response cache-store edge
            server origin {HOST}:{origin.server_port}
            {settings}\n"""
    )
    command = [program("haproxy"), "-db", "-n", "100", "-f", folder / "haproxy.cfg"]
    with _running(command, port, folder) as connection:
        yield Cache(connection, (folder / "server.out").read_bytes)


@contextmanager
def _running(command, port, folder, environment=None):
    output = folder / "server.out"
    with (
        output.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file, env=environment) as process,
    ):

        def listens():
            assert process.poll() is None, output.read_text()
            with socket.socket() as probe:
                return probe.connect_ex((HOST, port)) == 0

        try:
            wait_for(listens)
            with closing(http.client.HTTPConnection(HOST, port, timeout=60)) as connection:
                yield connection
        finally:
            process.terminate()


def program(name):
    path = shutil.which(name, path=f"{os.environ['PATH']}{os.pathsep}/usr/sbin")
    if path is None:
        package = "varnish" if name.startswith("varnish") else name.replace("_", "")
        raise NotInstalled(
            f"{name} is not installed; on Debian or Ubuntu: apt-get install {package}"
        )
    return path


def _free_port():
    with socket.socket() as probe:
        probe.bind((HOST, 0))
        return probe.getsockname()[1]


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not (result := condition()):
        assert time.monotonic() < deadline, "the server did not get there in a minute"
        time.sleep(0.02)
    return result
