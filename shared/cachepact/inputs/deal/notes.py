"""What a deal's tables and their columns mean, for the template's notes and for the manual."""

from cachepact.bargaining.caches import listed, reactive_among

_EVICTING = listed(reactive_among())

TABLE_NOTES = {
    "users": "The streaming service's (CP's) viewers, or segments of them. One row each.",
    "scores": "The CP's titles that may be recommended to each user: every title, or a shortlist. "
    "One row for each pair. They load fastest in the order of the users.",
    "items": "The CP's catalogue. One row for each title. Without this table, the catalogue is the "
    "items that have scores.",
    "shares": "With several CDNs, each one's share of each user's traffic. A user's shares sum to "
    "1, within 0.00001.",
    "caches": "The CDN's caches. The origin holds everything, and is not listed. There may be no "
    "rows.",
    "links": "The caches that each user reaches. Every user whom the CDN serves needs a row for "
    "the origin. A link that costs more than the origin is never used.",
    "placement": f"What each cache holds today. There may be no rows, and a CDN with only "
    f"{_EVICTING} caches needs no such table.",
    "popularity": f"Demand outside recommendations. Needed only by ccrcache and for {_EVICTING} "
    "caches.",
    "demand": "Optional, with links by region. What the CDN delivered in one period, recommended "
    "or not.",
    "timing": "Optional. When in the period each cache's titles were requested.",
    "pieces": "Only for segmented video. Classes of segments, by how many plays reach them.",
}

_USER = {"user": "A viewer or segment, spelled the same in every table."}
_ITEM = {"item": "A title's id, spelled the same in every table."}
_CACHE = {"cache": "A cache's name, spelled the same in every table."}
_TITLE = {"title": "The title's name, which only the reports use."}

COLUMN_NOTES = {
    "users": _USER
    | {
        "follow": "The chance that a request follows a recommendation, from 0 to 1.",
        "slots": "How many titles are recommended at a time. The user needs as many scores.",
        "weight": "The user's requests in the period, such as a segment's plays in a month.",
        "min_relevance": "A floor on the mean relevance of the user's list, at most that of the "
        "best list. With both floors, the stricter holds.",
        "min_quality": "The list keeps at least this part of the best list's mean relevance, such "
        "as 0.95. If the worst list's mean is negative, both are measured from that.",
        "region": "Where the user is, for a CDN that gives its links by region.",
        "place_weights": "How the recommended requests divide among the places of the list, as in "
        "1 0.5 0.3. If blank, all places draw alike. Today's order is that of rank.",
    },
    "scores": _USER
    | _ITEM
    | {
        "relevance": "How well the title suits the user, on any scale.",
        "revenue": "What one request earns the CP. It is needed unless the items have it.",
        "baseline": "1 if it is recommended today, else 0. Each user has as many ones as slots. "
        "Slots left empty are filled by revenue less delivery fee, and then by row order, with a "
        "warning.",
        "rank": "In place of baseline, the pair's place in today's list, which is made of the "
        "lowest ranks. A blank or negative rank is not in the list. Rank 0 is first place if the "
        "user has one such row, and is not in the list if several. Text reads as blank, with a "
        "warning.",
    },
    "items": _ITEM
    | {
        "size": "What one request moves, such as the GB of an average play.",
        "revenue": "What one request earns the CP, wherever the scores give no revenue.",
    }
    | _TITLE,
    "shares": _USER
    | {
        "cdn": "A CDN's name, as in the terms.",
        "share": "The part of the user's requests that this CDN delivers, from 0 to 1.",
    },
    "caches": _CACHE
    | {
        "capacity": "The cache's size, at least what placement puts there. It is needed unless "
        "there is an eviction age.",
        "policy": f"static, the default, if the cache keeps its content; {_EVICTING} if it evicts "
        "by itself, as most do.",
        "eviction_age": "For a cache that is shared with other customers: how long it keeps a "
        "title after its last request (lru) or its entry (fifo), as a part of the period. Give a "
        "capacity too if both limit the cache.",
        "hit_rate": "The measured part of the bytes asked of this cache that it serves. Its "
        "capacity, its age or both are fitted to that.",
        "shield": "The lru cache behind this one. Its users' next dearest link must lead there, "
        "and caches with one shield need the same windows.",
    },
    "links": _USER
    | {
        "region": "In place of user, a region of the CP's users. * stands for all regions that "
        "have no rows of their own, a blank one included.",
        "cache": "A cache's name, or origin in any letter case.",
        "cost": "The CDN's own cost of delivering one unit of size over this link.",
    },
    "placement": _CACHE | _ITEM | {"share": "The part of the title that the cache holds."},
    "popularity": _ITEM
    | {
        "popularity": "Requests, on any scale. A title that is not listed has none.",
        "size": "For a title outside the CP's catalogue. By default it is the catalogue's median, "
        "cut to the room that a static cache has left.",
        "retention": "For video, a factor on the reach of this title's pieces.",
    }
    | _TITLE,
    "demand": {"region": "A region, as in the links."}
    | _ITEM
    | {
        "volume": "What was delivered, in units of size.",
        "plays": "For video, the title's plays in the region, in one period.",
        "tagged": "The part of those plays, or else of the bytes, that carries the tag of a list.",
    },
    "timing": _CACHE
    | {
        "until": "The end of a window, in any unit from the period's start. The last "
        "ends the period."
    }
    | _ITEM
    | {"volume": "The title's traffic in this window. It counts only against its other windows."},
    "pieces": {
        "reach": "The chance that a play requests a segment of this class.",
        "share": "This class's part of the delivered bytes.",
    },
}
