"""``keys``, ``init``, the configs and the files in deploy/."""

import re
import shutil
import stat
import subprocess
import sys
import tomllib
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import pytest
import yaml
from typer.testing import CliRunner

from cachepact.agreement.keys import certificates
from cachepact.agreement.keys.folder import exposed_keys
from cachepact.cli.app import app
from cachepact.errors import InputError
from cachepact.protocol.terms import Offer, Terms
from cachepact.runtime.templates import config_text
from cachepact_cdn.role import CdnConfig
from cachepact_cp.role import CpConfig
from cachepact_mediator.config import MediatorConfig
from tests.runtime.helpers import FIXTURES, ROOT

CONFIGS = {"mediator": MediatorConfig, "cp": CpConfig, "cdn": CdnConfig}
TERMS = Terms((Offer("east.eu", 0.1, 0.2, 0.5), Offer("west", 0.2, 0.1, 0.4)))


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda line: CliRunner().invoke(app, line, catch_exceptions=False).output


def test_keys_are_private_certified_as_stated_and_never_overwritten(run, tmp_path):
    run("keys authority ca")
    run("keys new k --role cdn --name east")
    private = sorted(tmp_path.rglob("*.key"))
    assert [stat.S_IMODE(path.stat().st_mode) for path in private] == [0o600] * 3
    before = [path.read_bytes() for path in private]
    sign = "keys sign k/tls.csr --authority ca --out k/tls.crt"
    for line, cause in [
        ("keys authority ca", "never overwritten"),
        ("keys new k --role cp", "never overwritten"),
        ("keys new j --role cp --name east", "only a CDN has a name"),
        ("keys check k", "tls.crt: No such file"),
        (f"{sign} --role cp", "asks to be the CDN 'east', not the cp"),
        (f"{sign} --role cdn --name east --host a.test", "only the mediator"),
        (f"{sign} --role cdn --name east --force --out k/tls.key", "not a certificate"),
        ("keys show k/tls.key", "nor a .crt"),
    ]:
        with pytest.raises(InputError, match=cause):
            run(line)
    assert [path.read_bytes() for path in private] == before
    run(f"{sign} --role cdn --name east")
    shutil.copy("ca/authority.crt", "k")
    assert "valid keys for the CDN 'east'" in run("keys check k")
    assert (tmp_path / "k" / "signing.pub").read_text() in run("keys show k")
    (tmp_path / "k" / "tls.key").chmod(0o644)
    assert "chmod 600" in run("keys check k")


def test_windows_modes_are_not_taken_for_an_exposed_key(run, tmp_path, monkeypatch):
    run("keys new k --role cp")
    (tmp_path / "k" / "tls.key").chmod(0o666)
    assert exposed_keys(tmp_path / "k")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "platform", "win32")
        assert not exposed_keys(tmp_path / "k")


@pytest.mark.parametrize(("age", "warns"), [(300, False), (340, True)])
def test_check_warns_a_month_before_expiry(run, monkeypatch, age, warns):
    class Earlier(datetime):
        @classmethod
        def now(cls, zone):
            return datetime.now(zone) - timedelta(days=age)

    run("keys new k --role cp")
    with monkeypatch.context() as patch:
        patch.setattr(certificates, "datetime", Earlier)
        run("keys authority ca")
        run("keys sign k/tls.csr --authority ca --out k/tls.crt --role cp")
    shutil.copy("ca/authority.crt", "k")
    assert ("tls.crt expires on" in run("keys check k")) == warns


def test_the_mediators_certificate_takes_names_and_addresses(run):
    run("keys authority ca")
    run("keys new k --role mediator")
    shutil.copy("ca/authority.crt", "k")
    sign = "keys sign k/tls.csr --authority ca --out k/tls.crt --role mediator"
    for hosts, cause in [("", "give --host"), ("--host a.test:7443", "without a port")]:
        with pytest.raises(InputError, match=cause):
            run(f"{sign} {hosts}")
    run(f"{sign} --host Deals.Test --host 127.0.0.1 --host ::1")
    assert "deals.test, 127.0.0.1, ::1" in run("keys show k/tls.crt")
    assert "valid" in run("keys check k --host DEALS.test")
    with pytest.raises(InputError, match=r"other\.test is not in"):
        run("keys check k --host other.test")


@pytest.mark.parametrize("role", CONFIGS)
def test_init_refuses_a_cdn_whose_key_file_would_be_the_party_s_own(run, tmp_path, role):
    (tmp_path / "terms.toml").write_text("price = 0.1\ndiscount = 0.3\n[cdn.Signing]\n")
    for options in ("--terms terms.toml", "--name signing"):
        with pytest.raises(InputError, match=r"cannot be named '[Ss]igning'"):
            run(f"init {role} {options}")
    assert not (tmp_path / f"{role}.toml").exists()


def write_config(folder, role, edit=lambda text: text):
    (folder / "keys").mkdir(exist_ok=True)
    for name in ("cp", *TERMS.names):
        (folder / "keys" / f"{name}.pub").write_text(f"ed25519:{'a' * 64}\r\n")
    text = config_text(role, TERMS, "deals.test:9000", None, "west")
    (folder / "config.toml").write_text(edit(text))
    return folder / "config.toml"


@pytest.mark.parametrize("role", CONFIGS)
def test_init_shows_every_key_with_its_true_default(tmp_path, role):
    kind = CONFIGS[role]
    plain = kind.read(write_config(tmp_path, role))
    shutil.copytree(FIXTURES / "negotiation_1/two_cdns/cp", tmp_path / "results-february")
    full = kind.read(write_config(tmp_path, role, lambda t: re.sub(r"(?m)^# (\w+ = )", r"\1", t)))
    assert full.model_fields_set == set(kind.model_fields) - {"price", "discount"}
    offers = [replace(o, price=1) if role == "mediator" else o for o in TERMS.offers]
    assert list(plain.terms.offers) == offers[role == "cdn" :]
    assert plain.blind
    stated = tomllib.loads((tmp_path / "config.toml").read_text())
    assert ("price" in stated["cdn"]["west"]) == (role != "mediator")
    assert plain.keys == tmp_path / "keys"
    for key in kind.model_fields:
        assert getattr(plain, key) in (None, getattr(full, key))
    if role == "mediator":
        assert (plain.bind, plain.public_name) == ("127.0.0.1:9000", "deals.test")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("# max_requests", "max_request", "unknown key `max_request`; did you mean `max_requests`"),
        ("price = 0.2", "prize = 0.2", "did you mean 'price'"),
        ('west.pub"', 'west.pub"\nmax_requests = 9', "must stand above the first"),
        ("price = 0.2", "price = nan", "price must be a positive number"),
        ("0.4,", "1.4,", "outside"),
        ("0.4,", "0.15,", "do not overlap"),
        ('data = "data"', "", "`data` is missing"),
        (":9000", "", "is not HOST:PORT"),
        ('west = "keys/west.pub"', "", "must pin the key of west"),
        ("keys/west.pub", "keys/none.pub", "get signing.pub from that party"),
        ("keys/west.pub", "ed25519:abc", "not a public signing key"),
        ("format = 1", "format = 2", "format"),
    ],
)
def test_a_faulty_config_is_named(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"config.toml: .*{cause}"):
        CpConfig.read(write_config(tmp_path, "cp", lambda text: text.replace(old, new)))


@pytest.mark.parametrize(("comment", "unit"), [("# per gigabyte", "GB"), ("", None)])
def test_init_takes_the_unit_of_size_from_the_price(run, comment, unit):
    Path("offer.toml").write_text(f"price = 0.05 {comment}\ndiscount = 0.3\n")
    run("init cdn --terms offer.toml")
    assert tomllib.loads(Path("cdn.toml").read_text()).get("size_unit") == unit


def test_init_keeps_an_existing_file(run):
    run("init cdn --name east")
    with pytest.raises(InputError, match="exists"):
        run("init cdn")


def test_the_mediator_and_the_launcher_load_no_solver():
    modules = "cachepact_mediator.server, cachepact.runtime.local.launch, cachepact.cli.app"
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "grpc" in loaded
    assert not loaded & {"pandas", "cvxpy", "scipy", "numba"}


def test_the_image_has_all_the_source_and_does_not_run_as_root():
    lines = (ROOT / "deploy" / "Dockerfile").read_text().splitlines()
    wheel = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["hatch"]["build"]
    needed = {package.split("/")[0] for package in wheel["targets"]["wheel"]["packages"]}
    copied = {word for line in lines if line.startswith("COPY") for word in line.split()[1:-1]}
    admitted = (ROOT / "deploy" / "Dockerfile.dockerignore").read_text().split()
    for name in {*needed, "pyproject.toml", "README.md"}:
        assert name in copied
        assert f"!{name}" in admitted
    assert any(line.endswith("/cachepact compile --portable") for line in lines)
    assert int([line for line in lines if line.startswith("USER")][-1].split()[1]) > 0


def test_each_compose_service_mounts_only_its_own_folder():
    services = yaml.safe_load((ROOT / "deploy" / "compose.yaml").read_text())["services"]
    assert set(services) == set(CONFIGS)
    for name, service in services.items():
        assert service["command"][0] == f"cachepact-{name}"
        assert {re.search(r"}/(\w+)", volume)[1] for volume in service["volumes"]} == {name}
        assert "image" not in service, "services that build one tag collide"
    assert not set(services["cp"]["networks"]) & set(services["cdn"]["networks"])


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd-analyze is not installed")
def test_systemd_accepts_the_unit():
    unit = ROOT / "deploy" / "systemd" / "cachepact@.service"
    done = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert done.returncode == 0
    assert "cachepact" not in done.stdout + done.stderr
