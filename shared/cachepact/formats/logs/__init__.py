"""The one reader of access logs, whatever their format, order and compression::

with read_logs(paths, LogSpec(item="^/vod/([^/]+)/")) as log:
    by_title = log.totals("day", "item")
"""

from cachepact.formats.logs.reader import LogSource, read_logs
from cachepact.formats.logs.sources import LogFile
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.store import Log
from cachepact.formats.logs.tally import Counts, NoRequests

__all__ = ["Counts", "Log", "LogFile", "LogSource", "LogSpec", "NoRequests", "read_logs"]
