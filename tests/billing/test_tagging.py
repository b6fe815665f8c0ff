"""Plays that lose their tag after the manifest are told from viewers who leave at once."""

import random
import re
import warnings
from datetime import timedelta

import polars as pl
import pytest

import cachepact
from cachepact.errors import InputError
from tests.billing.helpers import DAY, START, pairs_of

SEGMENT = 2_000_000
FILES = {
    "hls": ("master.m3u8", "720p/index.m3u8", "720p/init.mp4", *["720p/1.m4s"] * 8),
    "dash": ("manifest.mpd", "video.mp4", *["720p/1.m4s"] * 9),
}


def play(time, user, item, tagged, requests=11, kind="hls"):
    """The first ``requests`` of a play, of which the first ``tagged`` carry the tag."""
    for at, file in enumerate(FILES[kind][:requests]):
        query = f"?cachepact={user}" if at < tagged else ""
        size = SEGMENT if file.endswith("m4s") else 900
        yield START + timedelta(seconds=time + 3 * at), f"/vod/{item}/{file}{query}", size


def month(site, seed=0, broken=0.0, leaving=0.0, reach=1, plays=600, span=9 * DAY, kind="hls"):
    """Half the plays are from lists. Of those, the ``broken`` tag only ``reach`` requests."""
    rng, rows = random.Random(seed), []
    pairs = pairs_of(site.out / "cdn/south/policy.csv")
    for _ in range(plays):
        tagged = 0 if rng.random() < 0.5 else reach if rng.random() < broken else 11
        requests = rng.choice((1, 2, 3)) if rng.random() < leaving else 11
        rows += play(rng.uniform(0, span), *rng.choice(pairs), tagged, requests, kind)
    return pl.DataFrame(rows, ["time", "url", "bytes"], orient="row")


def settled(site, log, out, **options):
    """Return the invoice, and its warnings about manifests."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = site.out / "cdn/south"
        invoice = cachepact.settle(results, log, out, item="^/vod/([^/]+)/", **options)
    return invoice, [str(w.message) for w in caught if "manifest" in str(w.message)]


@pytest.mark.parametrize(("kind", "reach"), [("hls", 1), ("hls", 2), ("hls", 3), ("dash", 1)])
def test_a_log_in_which_no_segment_is_tagged_is_refused(site, tmp_path, kind, reach):
    log = month(site, broken=1, reach=reach, kind=kind)
    with pytest.raises(
        InputError, match=r"only (the )?manifests are tagged.*docs/how-to/players.md"
    ):
        settled(site, log, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_it_is_billed_at_the_full_price_only_on_request(site, tmp_path):
    log = month(site, broken=1)
    invoice, (warning,) = settled(site, log, tmp_path / "out", accept_untagged=True)
    assert "the rebate is lost" in warning
    assert invoice.summary()["bytes"] == log["bytes"].sum()
    assert invoice.summary()["tagged_bytes"] < SEGMENT


def test_one_platform_that_drops_the_tag_is_refused_with_its_share(site, tmp_path):
    log = month(site, broken=0.25, leaving=0.2, plays=4000)
    with pytest.raises(InputError, match="--accept-untagged") as refusal:
        settled(site, log, tmp_path / "out")
    share = float(re.search(r"about ([\d.]+)% of the rebate", str(refusal.value))[1])
    assert share == pytest.approx(25, abs=4)


def test_a_rare_one_draws_a_warning(site, tmp_path):
    _, (warning,) = settled(site, month(site, broken=0.025, plays=4000), tmp_path / "out")
    assert "went on with untagged segments" in warning


@pytest.mark.parametrize("seed", range(5))
def test_viewers_who_leave_before_the_first_segment_pass(site, tmp_path, seed):
    log = month(site, seed, leaving=0.4, plays=2000, span=(9 * DAY, DAY)[seed % 2])
    assert settled(site, log, tmp_path / "out")[1] == []


def test_a_log_too_busy_to_tell_says_so_and_is_billed(site, tmp_path):
    ann, item = pairs_of(site.out / "cdn/south/policy.csv")[0]
    rows = [*play(0, None, item, 0), *play(60, None, item, 0), *play(61, ann, item, 11)]
    log = pl.DataFrame([*rows, *play(62, "bob", item, 1)], ["time", "url", "bytes"], orient="row")
    _, (warning,) = settled(site, log, tmp_path / "out")
    assert "cannot show" in warning
