"""A survey between real agents: the CP's choice, its notice, and the audit afterwards."""

import pytest

from cachepact.experiments.audit.folders import audit_folders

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
