"""Size limits. Each is set above real use, and is checked before anything is allocated."""

MAX_USERS = 10_000_000
MAX_ITEMS = 10_000_000
MAX_PAIRS = 500_000_000
"""(user, item) pairs in one scores table or agenda."""
MAX_SLOTS = 1_000
MAX_CACHES = 10_000
MAX_PLACEMENT_CELLS = 200_000_000
"""Items times caches: a placement is held as one matrix."""
MAX_WINDOWS = 100
"""Time windows in one cache's period, each with its own popularity."""
MAX_CDNS = 8
MAX_POWER_RATIO = 100
"""The ratio of the CP's bargaining power to a CDN's, or its inverse."""
MAX_TIERS = 20
MAX_TIER_BYTES = 10**19
"""The volume at which a tier of prices ends."""
MAX_REBATE_CAP = 1e15
MAX_ID_BYTES = 1_024
MAX_UNIT_LENGTH = 20
"""The characters in the name of a unit of size."""

MAX_TABLE_BYTES = 32 << 30
"""One table, after decompression."""
MAX_ZSTD_WINDOW = 512 << 20
"""How much of its window a zstd frame may fill."""

MAX_LOG_LINE = 1 << 20
MAX_LOG_FIELDS = 1_000
PACKED_BLOCK, MAX_UNPACKED_BLOCK = 64 << 10, 32 << 20
"""So many stored bytes of a log may unpack to so many."""
MAX_LINES_IN_MB = 1 << 17
"""The lines in one MB of a log. At 8 bytes each, they are too short to hold requests."""

MAX_ROUNDS = 100_000
REQUESTS_PER_ROUND = 8
"""The most requests that the engine sends to one party in one round."""
SURVEY_USERS, SURVEY_CELLS = 1_000, 250_000
"""The most users, and titles times caches and their windows, for which a survey is offered. Larger
deals gain little from one, and the CDN's search would take longer than all the rounds."""
MAX_SHOWN, MAX_TENDERS = 12, 32
"""The most policies, and the most requests, that a sealed negotiation sends to one CDN."""
MAX_FRAME_BYTES = 4 << 20
"""One gRPC message. Larger requests and replies travel in chunks."""
MAX_MESSAGE_BYTES = 2**31 - 1
"""One request or reply as sent, all its chunks together: the limit of Protocol Buffers."""
MAX_ARRAY_BYTES = 4 << 30
"""One array, after decompression."""
MAX_STREAMS = 64

BASELINE_SLACK = 0.02
"""The part of the traffic declared for today's lists that a CDN's log may lack, beyond chance."""

FEWEST_REPLAYED, USUALLY_REPLAYED, MOST_REPLAYED = 1_000, 200_000, 10_000_000
"""The requests that a replay measures."""

MAX_CATALOGUE = 1_000_000
"""The titles that ``import cdn`` makes up when it has no log."""
MAX_VALID_DAYS = 36_500
"""How long a certificate may be valid."""
