"""A survey between real agents: the CP's choice, its notice, and the audit afterwards."""

from dataclasses import replace

import pytest

from cachepact.experiments.audit.folders import audit_folders
from cachepact.protocol.messages import Ability
from cachepact_mediator import session

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


@pytest.mark.parametrize("blind", [False, True], ids=["plain", "blind"])
async def test_the_cp_is_told_of_a_survey_and_can_decline_it(make_site, lru_deal, log, blind):
    recovered = {}
    for survey in False, True:
        site = make_site(lru_deal, blind=blind)
        site.edit("cp", survey=survey)
        assert {each["status"] for each in (await site.run()).values()} == {"agreed"}
        assert len(log.lines("survey")) == survey
        cp, _ = audit_folders(lru_deal, site.out)
        recovered[survey] = cp.counterparty.margins.recovered
    assert recovered[True] > 1.5 * recovered[False] > 0


async def test_the_cp_refuses_a_survey_that_it_has_declined(make_site, lru_deal, log, monkeypatch):
    """A mediator still holds the CP's offer if the config changed after the first round."""
    decode = session.decode_reply

    def as_offered(*arguments):
        reply = decode(*arguments)
        return replace(reply, joins_survey=True) if isinstance(reply, Ability) else reply

    monkeypatch.setattr(session, "decode_reply", as_offered)
    site = make_site(lru_deal)
    site.edit("cp", survey=False)
    assert "takes no part in a survey" in str((await site.run())["cp"])
    assert not log.lines("survey")
