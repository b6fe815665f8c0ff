"""The one reader of access logs, whatever their format, order and compression::

with read_logs(paths, LogSpec(item="^/vod/([^/]+)/")) as log:
    by_title = log.totals("day", "item")

A log goes from ``sources`` through ``stream`` (blocks of text), ``formats`` and ``layouts`` (cells)
to ``requests``. Its requests are kept on disk in parts, by ``parts`` on this machine or by
``workers`` on a cluster, and ``store`` asks the same queries of either.
"""

from cachepact.formats.logs.reader import LogSource, read_logs
from cachepact.formats.logs.sources import LogFile
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.store import Log
from cachepact.formats.logs.tally import Counts, NoRequests

__all__ = ["Counts", "Log", "LogFile", "LogSource", "LogSpec", "NoRequests", "read_logs"]
