"""``import cdn`` on ids that could mislead, and on ranges whose cache status does."""

import pandas as pd
import pytest

import cachepact
from cachepact import CachepactWarning
from tests.commands import invoke, rows_of
from tests.importers.cdn import video

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
ONE, TWO = "caf\u00e9", "cafe\u0301"
OPTIONS = {"edge_cost": 1, "origin_cost": 2, "capacity": 1}


def log_of(**columns):
    times = [f"2026-04-01T{hour:02}:00Z" for hour in (0, 8, 16)]
    return pd.DataFrame({"time": times, "url": "a", "bytes": 10**9} | columns)


@pytest.mark.parametrize("usual", [ONE, TWO])
def test_two_spellings_of_an_accent_are_one_id(usual, tmp_path):
    log = log_of(url=[ONE, TWO, usual], location=[TWO, usual, ONE])
    with pytest.warns(CachepactWarning, match="accents of 1 item in several ways"):
        cachepact.import_cdn(log, tmp_path, **OPTIONS)
    assert cachepact.check(tmp_path).kind == "cdn"
    (demand,), (size,) = (rows_of(tmp_path / name) for name in ("demand.csv", "sizes.csv"))
    assert (demand["region"], demand["item"], float(demand["volume"])) == (usual, usual, 3)
    assert float(size["size"]) == 1


def test_the_plays_of_two_spellings_are_added_up():
    views = video.draw_views(200)
    titles = views["item"].replace({"t0": ONE, "t1": TWO})
    demand = video.import_cdn(video.served(views.with_columns(titles))).tables["demand"]
    plays = demand.set_index("item")["plays"].filter(like="caf")
    assert plays.tolist() == pytest.approx([titles.is_in([ONE, TWO]).sum()], rel=0.01)


@pytest.mark.parametrize(("mark", "shown"), [("\n", r"\n"), ("\u2028", r"\u2028")])
def test_a_location_cannot_fake_a_row_of_the_table(mark, shown, tmp_path):
    log = log_of(location=[f"fra{mark}All", "ams", "ams"])
    log.to_json(path := tmp_path / "log", orient="records", lines=True)
    words = "--edge-cost", 1, "--origin-cost", 2, "--capacity", 1, "--out", tmp_path / "cdn"
    names = [row.split()[:1] for row in invoke("import", "cdn", path, *words).stdout.splitlines()]
    assert names.count(["All"]) == names.count([f"fra{shown}All"]) == 1


@pytest.mark.parametrize("places", [{}, {"location": ["fra", "ams", "ams"]}])
def test_a_log_without_locations_is_said_to_be_of_one_cache(places, tmp_path):
    log = log_of().drop(columns="location", errors="ignore").assign(**places)
    log.to_json(path := tmp_path / "log", orient="records", lines=True)
    words = "--edge-cost", 1, "--origin-cost", 2, "--capacity", 1, "--out", tmp_path / "cdn"
    assert ("location=NAME" in invoke("import", "cdn", path, *words).stdout) == (not places)


def test_ranges_draw_a_warning_unless_the_origins_bytes_are_logged():
    asked = [f"bytes={at * 10**9}-{(at + 1) * 10**9 - 1}" for at in range(3)]
    log = log_of(status=206, range=asked, cache_status=["MISS", "HIT", "HIT"])
    with pytest.warns(CachepactWarning, match="first slice or range alone"):
        cachepact.import_cdn(log, **OPTIONS)
    with pytest.warns(CachepactWarning, match="fetched more from the origin than it sent"):
        imported = cachepact.import_cdn(log.assign(origin_bytes=[4 * 10**9, 0, 0]), **OPTIONS)
    assert imported.summary["hit_rate"] == 0
