"""``cachepact pair``: what it sets up, whom it trusts, and what it survives."""

import hashlib
import os
import pty
import shutil
import stat
import subprocess
import sys
import tomllib
from datetime import UTC, datetime, timedelta
from functools import partial
from itertools import count
from pathlib import Path

import pytest

import cachepact
from cachepact.agreement.keys import certificates
from cachepact.agreement.keys import folder as keys
from cachepact.errors import InputError
from cachepact.inputs.deal.layout import find_shares
from cachepact.inputs.terms import read_terms
from cachepact.outputs.notices import collecting
from cachepact.runtime.local.staging import reserved_port
from cachepact.runtime.pairing.documents import Reply, Request
from cachepact_cdn import role as cdn_role
from cachepact_cp import role as cp_role
from cachepact_mediator import server
from cachepact_mediator.config import MediatorConfig
from tests.commands import invoke
from tests.outputs.helpers import contents, is_killed
from tests.runtime.helpers import FIXTURES, PATIENCE, finish, statuses

TERMS = "price = 0.05\ndiscount = 0.3\n"
TWO = "price = 0.05\ndiscount = 0.3\n[cdn.north]\n[cdn.south]\n"


@pytest.fixture(autouse=True)
def notices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with collecting() as said:
        yield said


def request(party, terms=TERMS, folder=None, mediator="127.0.0.1:7443", **options):
    Path("terms.toml").write_text(terms, encoding="utf-8")
    role, name = ("cp", None) if party == "cp" else ("cdn", party)
    return cachepact.pair_request(
        role, folder or party, terms="terms.toml", mediator=mediator, name=name, **options
    )


def mediate(*parties, folder="m", **options):
    return cachepact.pair_mediate([f"{p}/{p}.request" for p in parties], folder, **options)


def heard(**folders):
    return {party: Path(own, "fingerprint.txt").read_text() for party, own in folders.items()}


def accept(party="cp", reply=None, **folders):
    return cachepact.pair_accept(reply or f"m/{party}.reply", party, fingerprints=heard(**folders))


def refused(cause, action, *args, **options):
    """Check that the action fails for that cause and changes no file. Return the message."""
    before = contents(Path())
    with pytest.raises(InputError, match=cause) as error:
        action(*args, **options)
    assert contents(Path()) | {"terms.toml": b""} == before | {"terms.toml": b""}
    return str(error.value)


def set_clock(monkeypatch, moment):
    class Clock(datetime):
        @classmethod
        def now(cls, zone):
            return moment

    monkeypatch.setattr(certificates, "datetime", Clock)


@pytest.fixture
def replied():
    request("cp")
    request("cdn")
    mediate("cp", "cdn")


async def negotiate(cdns, out="results", follows=None):
    def read(kind, path):
        home = Path(path).parent
        return kind.read(Path(path), home / out, follows and home / follows)

    return await finish(
        server.run(MediatorConfig.read(Path("m/mediator.toml"), Path("m", out))),
        cp_role.agent(read(cp_role.CpConfig, "cp/cp.toml")).run(),
        *(cdn_role.agent(read(cdn_role.CdnConfig, f"{n}/cdn.toml")).run() for n in cdns),
    )


@pytest.mark.parametrize("flags", [[], ["--sealed"], ["--mode", "ccrcache"]], ids=str)
async def test_the_configs_negotiate_and_renew_as_they_are_written(deal, flags):
    def ask(role, terms, *more):
        Path("terms.toml").write_text(f"price = 0.11\npower = {{ cp = 2, cdn = 1 }}\n{terms}")
        host = "localhost" if role == "cp" else "127.0.0.1"
        given = "--folder", role, "--data", deal / role, "--mediator", f"{host}:{port}"
        return invoke("pair", "request", role, "--terms", "terms.toml", *given, *flags, *more)

    with reserved_port() as port:
        told = {
            "cp": ask("cp", "discount = [0.1, 0.3]", "--set", "max_gap=0.5").stdout.split()[-1],
            "cdn": ask("cdn", "discount = [0.3, 0.6]").stdout.split()[-1],
        }
        sent = "cp/cp.request", "cdn/cdn.request"
        invoke("pair", "mediate", *sent, "--folder", "m", "--bind", f"127.0.0.1:{port}")
        for own, other in (("cp", "cdn"), ("cdn", "cp")):
            given = "--folder", own, "--fingerprint", f"{other}={told[other]}"
            invoke("pair", "accept", f"m/{own}.reply", *given)
        assert cp_role.CpConfig.read(Path("cp/cp.toml")).max_gap == 0.5
        results = await negotiate(["cdn"])
        assert statuses(results) == {"agreed"}
        assert results[0]["blind"]
        assert results[1]["discount"] == 0.3
        assert results[1].get("sealed", False) == ("--sealed" in flags)
        assert Path("cdn/results/placement.csv").exists() == ("ccrcache" in flags)
        if not flags:
            for role, discount in (("cp", [0.1, 0.3]), ("cdn", [0.3, 0.6])):
                done = ask(role, f"discount = {discount}\nend = 2099-01-01", "--force")
                assert "The request has not changed" in done.stdout
                assert "`end`" in done.stderr
            assert statuses(await negotiate(["cdn"], "next", "results")) == {"agreed"}
            assert Path("cp/results/renewal.json").exists()


async def test_three_cdns_with_their_own_terms_negotiate(shared_deal):
    whole = (shared_deal / "terms.toml").read_text()
    offers = {offer.name: offer for offer in read_terms(shared_deal).offers}
    one, two, three = offers
    with reserved_port() as port:
        ask = partial(request, mediator=f"127.0.0.1:{port}")
        ask("cp", whole, data=shared_deal / "cp", shares=find_shares(shared_deal))
        for name, offer in offers.items():
            own = f"[cdn.{name}]\nprice = {offer.price}\ndiscount = 'auto'"
            ask(name, whole if name == one else own, data=shared_deal / "cdn" / name)
        mediate(*offers, "cp")
        refused(f"key of {three} is not confirmed", accept, **{one: one, two: two})
        refused("swapped", accept, **{one: two, two: one, three: three})
        accept(**{name: name for name in offers})
        for name in offers:
            accept(name, cp="cp")
        results = await negotiate(offers)
    assert statuses(results) == {"agreed"}
    assert results[1]["discount"] == offers[one].low


def test_a_cdn_learns_nothing_of_seven_rivals_and_the_mediator_no_sealed_term():
    names = [f"réseau {letter}" for letter in "abcdefgh"]
    terms = 'price = 0.0731\ndiscount = 0.3\nrebate_cap = 987.25\ncurrency = "CHF"\n'
    terms += 'size_unit = "TB"\nend = 2099-01-01\ntiers = "0.0842 up to 10TB; 0.0731 beyond"\n'
    terms += "".join(f'[cdn."{name}"]\n' for name in names)
    sent = [request(party, terms) for party in ("cp", *names)]
    mediate("cp", *names)
    accept(**{name: name for name in names})
    accept(names[0], cp="cp")
    seen = b"".join([*contents(Path(names[0])).values(), Path(f"m/{names[0]}.reply").read_bytes()])
    for rival in names[1:]:
        assert rival.encode() not in seen
        assert Path(rival, "keys/signing.pub").read_bytes().strip() not in seen
    for path in (*sent, Path("m/mediator.toml")):
        content = tomllib.loads(path.read_text(encoding="utf-8"))
        assert "PRIVATE" not in content.pop("certificate_request", "")
        assert not [s for s in ("0.0731", "0.0842", "987.25", "CHF", "TB") if s in str(content)]
        assert "datetime" not in str(content)


def test_a_cdn_that_is_left_out_sends_nothing():
    for party in ("cp", "north"):
        request(party, TWO + "left_out = true")
    assert list(mediate("cp", "north")) == ["cp", "north"]
    accept(north="north")
    assert MediatorConfig.read(Path("m/mediator.toml")).terms.discounts() == (0.3, 0)


def test_the_fingerprint_is_thirty_digits_of_the_keys_sha256(replied):
    line = Path("cp/keys/signing.pub").read_bytes().strip()
    digits = str(int(hashlib.sha256(line).hexdigest(), 16))[-30:]
    assert heard(cp="cp")["cp"].strip().replace("-", "") == digits
    assert heard(cp="cp")["cp"] in invoke("keys", "show", "cp/keys").stdout
    assert heard(m="m")["m"] in invoke("keys", "show", "m/keys/authority.crt").stdout
    cachepact.pair_accept("m/cdn.reply", "cdn", fingerprints={"cp": " ".join(digits)})


def test_a_swapped_key_is_caught_before_and_after_the_true_one_is_pinned(replied):
    request("cdn", folder="false")
    cachepact.pair_mediate(["cp/cp.request", "false/cdn.request"], "m")
    said = refused("the key was swapped", accept, cdn="cdn")
    said += refused("not confirmed yet", accept)
    assert heard(cdn="false")["cdn"][:11] not in said
    with pytest.raises(InputError, match="pair accept"):
        cp_role.CpConfig.read(Path("cp/cp.toml"))
    mediate("cp", "cdn")
    accept(cdn="cdn")
    cachepact.pair_mediate(["cp/cp.request", "false/cdn.request"], "m")
    refused("the key of cdn has changed", accept)
    refused("the key was swapped", accept, cdn="cdn")
    accept(cdn="false")  # The CDN says that it has new keys. The old one still verifies old deals.
    (kept,) = Path("cp/keys/previous").glob("*/cdn.pub")
    assert kept.read_bytes() == Path("cdn/keys/signing.pub").read_bytes()


def test_what_confirms_nothing_is_refused(replied):
    refused("own fingerprint", accept, cdn="cp")
    refused("names 'north', which is none of cdn, mediator", accept, north="cdn")
    refused("key of mediator in the reply does not", accept, cdn="cdn", mediator="cdn")
    for typed in ("", "yes", heard(cdn="cdn")["cdn"][:-2]):
        options = {"fingerprints": {"cdn": typed}}
        refused("has 30 digits", cachepact.pair_accept, "m/cp.reply", "cp", **options)


def test_a_reply_that_is_whole_but_false_is_refused(replied):
    true, own = Reply.read(Path("m/cp.reply")), Request.read(Path("cp/cp.request")).signing_key
    for change, cause in [
        ({"signing_keys": {"cdn": own}}, "own key as a counterparty's"),
        ({"signing_keys": {**true.signing_keys, "../x": own}}, "exactly cdn"),
        ({"signing_keys": {}}, "exactly cdn"),
        ({"authority": certificates.Authority.create(1).certificate}, "not from the authority"),
    ]:
        Path("false.reply").write_bytes(true.model_copy(update=change).text())
        refused(cause, accept, reply="false.reply", cdn="cp")


def test_nobody_else_can_join_a_signing_key_to_a_tls_key(replied):
    request("cdn", folder="false")
    true, false = (Request.read(Path(folder, "cdn.request")) for folder in ("cdn", "false"))
    joined = false.model_copy(update={"signing_key": true.signing_key})
    Path("cdn/cdn.request").write_bytes(joined.signed(keys.read_signing_key(Path("false/keys"))))
    refused("not signed by the key in it", mediate, "cp", "cdn")


def test_another_authority_needs_the_mediators_fingerprint(replied):
    accept(cdn="cdn")
    mediate("cp", "cdn", folder="other")
    refused("key of mediator has changed", accept, reply="other/cp.reply")
    accept(reply="other/cp.reply", mediator="other")
    assert Path("cp/keys/authority.crt").read_text() == Path("other/keys/authority.crt").read_text()


def test_sealed_bids_warn_of_a_mediator_that_is_not_confirmed(notices):
    for party in ("cp", "cdn"):
        request(party, sealed=True)
    refused("leave out `gap`", mediate, "cp", "cdn", settings={"gap": 0.1})
    mediate("cp", "cdn")
    accept(cdn="cdn", mediator="m")
    assert "sealed bids trust" not in str(notices)
    accept("cdn", cp="cp")
    assert "sealed bids trust" in str(notices)


@pytest.mark.parametrize(("second", "code"), [("cdn", 0), ("m", 2)])
def test_at_a_terminal_the_fingerprint_is_asked_for_twice(replied, second, code):
    keyboard, terminal = pty.openpty()
    try:
        os.write(keyboard, f"123\n{heard(cdn=second)['cdn']}".encode())
        words = sys.executable, "-m", "cachepact", "pair", "accept", "../m/cp.reply"
        done = subprocess.run(
            words, cwd="cp", stdin=terminal, capture_output=True, text=True, timeout=PATIENCE
        )
    finally:
        os.close(keyboard)
        os.close(terminal)
    assert done.returncode == code, done.stderr
    assert "ask cdn directly for its fingerprint, and type it" in done.stderr
    assert Path("cp/keys/cdn.pub").exists() == (code == 0)


@pytest.mark.parametrize(
    ("terms", "options", "cause"),
    [
        (TERMS, {"sealed": True}, "`sealed` is false at the CP and true at cdn"),
        (TERMS, {"mode": "ccrcache"}, "`mode` is dcr at the CP and ccrcache at cdn"),
        (TERMS + "power = { cp = 3, cdn = 1 }", {}, "cp 1, cdn 1 at the CP and cp 3, cdn 1 at"),
        ("price = 1\ndiscount = [0.1, 0.2]", {}, "being 0.3 at the CP and 0.1 to 0.2 at cdn"),
        (TERMS, {"mediator": "deals.test:7443"}, "give --bind"),
    ],
)
def test_the_mediator_names_what_differs(terms, options, cause):
    request("cp")
    request("cdn", terms, **options)
    refused(cause, mediate, "cp", "cdn")


def test_the_mediator_names_a_request_that_is_missing_or_too_many():
    for party in ("cp", "north"):
        request(party, TWO)
    request("cdn")
    refused("the CP's request is missing", mediate, "north")
    refused("'south' is missing", mediate, "cp", "north")
    refused("both from the CDN 'north'", mediate, "cp", "north", "north")
    refused("bargains only with north, south", mediate, "cp", "north", "cdn")


def test_the_certificate_covers_every_name_that_is_dialled(notices):
    hosts = {"cp": "Deals.Test", "north": "[2001:db8::1]", "south": "192.0.2.1"}
    for party, host in hosts.items():
        request(party, TWO, mediator=f"{host}:443")
    mediate(*hosts, bind="0.0.0.0:7443", hosts="spare.test")
    for host in (*hosts.values(), "spare.test"):
        cachepact.check_keys("m/keys", host=host)
    assert "every CDN will see 192.0.2.1, 2001:db8::1, deals.test" in notices[-1]


def test_a_bad_request_writes_nothing():
    refused("cannot change `blind`", request, "cp", settings={"blind": False})
    refused("did you mean 'max_gap'", request, "cp", settings={"maxgap": 1})
    refused("--set max_gap: .*valid number", request, "cp", settings={"max_gap": "1%"})
    refused("--set survey: .*valid boolean", request, "cp", settings={"survey": "no"})
    refused("unknown key 'log'", request, "cp", settings={"log": "x"})
    refused("only a CP with several", request, "cdn", shares="shares.csv")
    refused("not HOST:PORT", request, "cp", mediator="deals.test")
    refused("cannot be named 'Signing'", request, "cp", TERMS + "[cdn.Signing]")
    refused("give --name, as one of north, south", request, "east", TWO)
    request("north", TWO)
    refused("keys of the CDN 'north'", request, "south", TWO, folder="north", force=True)
    refused("keys of the CDN 'north'", request, "cp", folder="north")


def test_set_takes_text_lists_and_tables(replied):
    given = ["proxy=http://proxy.test:3128", 'log=["a", "b"]', 'log_fields={ "a b" = "ts" }']
    words = "pair request cdn --folder cdn --terms terms.toml --mediator 127.0.0.1:7443 --force"
    invoke(*words.split(), *(f"--set={own}" for own in given))
    accept("cdn", cp="cp")
    config = cdn_role.CdnConfig.read(Path("cdn/cdn.toml"))
    assert (config.proxy, config.log_fields) == ("http://proxy.test:3128", {"a b": "ts"})
    assert config.log == [Path("cdn/a"), Path("cdn/b")]


def test_the_cp_of_one_cdn_can_decline_a_survey(replied):
    words = "pair request cp --folder cp --terms terms.toml --mediator 127.0.0.1:7443 --force"
    assert "# survey = true" in Path("cp/cp.toml").read_text()
    invoke(*words.split(), "--set", "survey=false")
    accept("cp", cdn="cdn")
    config = cp_role.CpConfig.read(Path("cp/cp.toml"))
    assert (config.survey, config.shares) == (False, None)


def test_a_wrong_or_stale_file_is_named(replied, monkeypatch):
    confirm = partial(accept, cdn="cdn")
    refused("is for the CDN 'cdn', but", confirm, reply="m/cdn.reply")
    refused("is a request, not a reply", confirm, reply="cp/cp.request")
    refused("is a reply, not a request", cachepact.pair_mediate, ["m/cp.reply"], "m")
    for other in ("cp/keys/tls.key", "cp/cp.toml"):
        refused("not a whole reply", confirm, reply=other)
    refused("cannot be read", confirm, reply="none.reply")
    refused("has no keys", confirm, "elsewhere", "m/cp.reply")
    refused("the mediator's folder", confirm, "m", "m/cp.reply")
    request("cp", folder="anew")
    refused("other keys", confirm, "anew", "m/cp.reply")
    Path("new.reply").write_text(Path("m/cp.reply").read_text().replace("format = 1", "format = 2"))
    refused("upgrade cachepact", confirm, reply="new.reply")
    refused("differs in `discount`; pass --force", request, "cp", TERMS.replace("0.3", "0.2"))
    request("cp", TERMS.replace("0.3", "0.2"), force=True)
    refused("other terms", confirm)
    set_clock(monkeypatch, datetime.now(UTC) + timedelta(days=366))
    refused("expired", accept, "cdn", cp="cp")


def test_certificates_are_renewed_with_the_same_keys_and_no_phone_call(replied, monkeypatch):
    accept(cdn="cdn")
    shutil.copy("m/cp.reply", "old.reply")
    before = contents(Path())
    set_clock(monkeypatch, datetime.now(UTC) + timedelta(days=400))
    request("cp")
    mediate("cp", "cdn")
    accept()
    changed = {name for name, data in contents(Path()).items() if before.get(name) != data}
    assert changed == {"cp/keys/tls.crt", "m/keys/tls.crt", "m/cp.reply", "m/cdn.reply"}
    shutil.copy("m/cp.reply", "old.reply")
    set_clock(monkeypatch, datetime.now(UTC) + timedelta(days=401))
    mediate("cp", "cdn")
    accept()
    refused("older than the reply", accept, reply="old.reply")


@pytest.mark.parametrize(
    "mail",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \n\n  ").encode(),
        lambda text: f"```toml\n{text}```".encode(),
        lambda text: text.rstrip().encode(),
    ],
)
def test_what_mail_does_to_a_file_changes_nothing(replied, mail):
    for path, kind in ((Path("cp/cp.request"), Request), (Path("m/cp.reply"), Reply)):
        clean = kind.read(path)
        path.write_bytes(mail(path.read_text()))
        assert kind.read(path) == clean


def test_a_file_that_is_cut_or_changed_anywhere_is_refused(replied):
    for path, kind in ((Path("cp/cp.request"), Request), (Path("m/cp.reply"), Reply)):
        text = path.read_text().rstrip()
        cuts = (text[:end] for end in range(len(text)))
        places = (at for at in range(text.index("\n"), len(text)) if text[at].isalnum())
        slips = (text[:at] + ("8" if text[at] == "7" else "7") + text[at + 1 :] for at in places)
        for damaged in (*cuts, *slips):
            path.write_text(damaged)
            with pytest.raises(InputError, match=r"sent again|upgrade"):
                kind.read(path)


def test_keys_and_configs_are_private(replied):
    accept(cdn="cdn")
    private = [*Path().rglob("*.key"), *Path().glob("*/*.toml")]
    assert [stat.S_IMODE(path.stat().st_mode) for path in private] == [0o600] * 9


STEPS = {
    "request": lambda: request("cp"),
    "mediate": lambda: mediate("cp", "cdn"),
    "accept": lambda: accept(cdn="cdn"),
}


def after_each_kill(action, prepare=lambda: None):
    """Yield, in a new folder each time, the private keys that a kill before each rename leaves."""
    for point in count():
        Path(str(point)).mkdir()
        os.chdir(str(point))
        prepare()
        if not is_killed(action, point, lambda event, _: event == "os.rename"):
            assert point > 1
            return
        yield {path: path.read_bytes() for path in Path().rglob("*.key")}
        os.chdir("..")


@pytest.mark.parametrize("killed", STEPS)
def test_a_killed_command_is_run_again_and_keeps_its_keys(killed):
    steps, at = list(STEPS.values()), list(STEPS).index(killed)

    def prepare():
        for step in (partial(request, "cdn"), *steps[:at]):
            step()

    for private in after_each_kill(steps[at], prepare):
        for step in steps[at:]:
            step()
        assert {path: path.read_bytes() for path in private} == private
        assert [cachepact.check_keys(f"{own}/keys") for own in ("cp", "m")]
        assert cp_role.CpConfig.read(Path("cp/cp.toml")).signing_keys == {
            "cdn": Path("cdn/keys/signing.pub").read_text().strip()
        }
        assert not list(Path().rglob("*.staging"))


@pytest.mark.parametrize("killed", [0, 1], ids=["keys new", "keys authority"])
def test_a_set_of_keys_that_a_kill_cut_short_is_completed(killed):
    steps = [partial(cachepact.create_keys, "k", "cp"), partial(cachepact.create_authority, "k")]
    for private in after_each_kill(steps[killed]):
        for step in steps:
            step()
        cachepact.certify("k/tls.csr", "k/tls.crt", authority="k", role="cp")
        assert cachepact.check_keys("k") == "the cp"
        assert {path: path.read_bytes() for path in private} == private


@pytest.mark.parametrize("lost", ["tls.key", "signing.key"])
def test_a_lost_key_is_not_replaced_silently(replied, lost):
    Path("cp/keys", lost).unlink()
    refused(f"exists without {lost}", request, "cp")
    refused(f"exists without {lost}", cachepact.create_keys, "cp/keys", "cp")


def test_files_of_format_1_are_still_read(monkeypatch):
    shutil.copytree(FIXTURES / "pairing_1", Path(), dirs_exist_ok=True)
    set_clock(monkeypatch, datetime(2027, 2, 1, tzinfo=UTC))
    accept(reply="cp.reply", cdn="cdn")
    mediate("cp", "cdn")
    config = MediatorConfig.read(Path("m/mediator.toml"))
    assert (config.sealed, config.terms.common_range) == (True, (0.1, 0.4))
    assert config.terms.power == {"cp": 1, "cdn": 1 / 3}
