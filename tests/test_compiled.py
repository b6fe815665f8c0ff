"""The kernel cache, in real processes, on a package of two kernels around the real decorator."""

import ast
import importlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cachepact
from cachepact.cli.commands import plan
from cachepact.compiled import Kernel
from cachepact.compiled.ahead import all_kernels
from cachepact.runtime.agent import preparing

PACKAGE = Path(cachepact.__file__).parent
KERNEL = "from cachepact.compiled import kernel\n{}\n@kernel\ndef {}(x: int):\n    return {}\n"
# No file may grow beyond this. It has room for an index of Numba's, but for no machine code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"


class Site:
    def __init__(self, folder):
        self.package, self.cache = folder / "site" / "cachepact", folder / "kernels"
        self.package.mkdir(parents=True)
        (self.package / "__init__.py").touch()
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(PACKAGE / "compiled", self.package / "compiled", ignore=ignored)
        for name in ("errors.py", "limits.py"):
            shutil.copy(PACKAGE / name, self.package)
        caller = KERNEL.format("from cachepact.inner import inner", "outer", "inner(x) + 1")
        (self.package / "outer.py").write_text(caller)
        self.install(factor=2)

    def install(self, factor):
        (self.package / "inner.py").write_text(KERNEL.format("", "inner", f"{factor} * x"))

    def run(self, first="", under=()):
        """outer(10), and whether its code came from the cache."""
        script = f"{first}\nfrom cachepact.outer import outer\n"
        script += "print(outer(10), len(outer.stats.cache_hits))"
        env = {"PYTHONPATH": str(self.package.parent), "NUMBA_CACHE_DIR": str(self.cache)}
        command = [*under, sys.executable, "-B", "-c", script]
        done = subprocess.run(command, env=os.environ | env, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
        value, hits = map(int, done.stdout.split())
        return value, bool(hits)

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture
def site(tmp_path):
    site = Site(tmp_path)
    assert site.run() == (21, False)
    return site


def test_a_changed_callee_in_another_file_recompiles_its_caller(site):
    assert site.files() and not list(site.package.rglob("*.nb?"))
    (site.package / "words.py").write_text("# No kernel is here.")
    assert site.run() == (21, True)
    site.install(factor=3)
    assert site.run() == (31, False)


def test_damaged_files_are_replaced(site):
    for path in site.files():
        path.write_bytes(path.read_bytes()[: 0 if "inner" in path.name else 500])
    assert site.run() == (21, False)
    assert site.run() == (21, True)


def test_a_full_disk_during_an_upgrade_neither_fails_nor_revives_the_old_code(site):
    pytest.importorskip("resource")
    before = {path: path.read_bytes() for path in site.files()}
    site.install(factor=3)
    assert site.run(FULL_DISK) == (31, False)
    assert {path: path.read_bytes() for path in site.files()} == before
    assert site.run() == (31, False)


def test_compiling_is_announced_once_and_stops_the_clock(tmp_path):
    script = """
import time
from cachepact.compiled import COMPILING, clock, telling
from cachepact.outer import inner, outer
told, start, wall = [], clock(), time.perf_counter()
with telling(told.append):
    inner(1), outer(1)
assert told == [COMPILING] * {}, told
assert clock() - start < (time.perf_counter() - wall) / 2
"""
    site = Site(tmp_path)
    assert site.run(script.format(1)) == (21, False)
    assert site.run(script.format(0)) == (21, True)


def test_sharing_passes_over_a_kernel_that_another_process_has_claimed(tmp_path):
    script = """
from cachepact.compiled.ahead import share
from cachepact.outer import inner, outer
entry, (signature,) = outer.entry, outer.entry.declared
with entry.store.claim((signature, entry._processors()[0])):
    share("cachepact")
assert not entry.is_stored(signature)
share("cachepact")
assert entry.is_stored(signature) and not inner.entry.is_stored(signature)
"""
    assert Site(tmp_path).run(script) == (21, False)


def test_compiling_in_spare_time_stops_when_work_is_due(tmp_path):
    script = """
from cachepact.compiled.ahead import share_until
from cachepact.outer import outer
entry, (signature,) = outer.entry, outer.entry.declared
share_until(iter([False, True]).__next__, "cachepact")
assert not entry.is_stored(signature)
share_until(lambda: False, "cachepact")
assert entry.is_stored(signature)
"""
    assert Site(tmp_path).run(script) == (21, False)


def test_a_read_only_installation_loads_what_was_compiled_for_any_processor(tmp_path, monkeypatch):
    # Without this capability, root too is bound by the files' modes.
    under = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if under and (not shutil.which("setpriv") or subprocess.run([*under, "true"]).returncode):
        pytest.skip("root can write anywhere")
    site = Site(tmp_path)
    site.cache = ""
    monkeypatch.setenv("XDG_CACHE_HOME", str(site.package / "home"))
    monkeypatch.setenv("CACHEPACT_THREADS", "1")
    assert site.run("import cachepact.compiled.ahead as a; a.compile_all(portable=True)")[1]
    for folder in (site.package, site.package / "__pycache__"):
        folder.chmod(0o555)
    nowhere = "from cachepact.outer import outer; assert outer.entry.store.folder is None"
    assert site.run(nowhere, under) == (21, True)


def test_every_kernel_is_called_with_the_types_that_are_compiled_ahead():
    script = """
import sys
import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation, Options
from cachepact.compiled.ahead import all_kernels
cachepact.compare_plans(sys.argv[1])
cachepact.solve_plan("mose", cachepact.mose_scenario(users=20, items=100, helpers=3))
deal = cachepact.deal_scenario(users=20, items=200).deal()
InMemoryNegotiation(deal, Options("ccrcache")).run()
for kernel in all_kernels():
    assert kernel.entry.declared, kernel.__name__
    for signature in kernel.entry.overloads:
        print(kernel.__name__, signature in kernel.entry.declared)
"""
    command = [sys.executable, "-c", script, Path(__file__).parent / "fixtures" / "toy_plan"]
    lines = subprocess.check_output(command, text=True).splitlines()
    assert len(lines) > 20 and [line for line in lines if not line.endswith("True")] == []


@pytest.mark.parametrize("scope", [*preparing.OF_A_CDN, *preparing.OF_BOTH, *plan._KERNELS])
def test_what_is_compiled_beside_a_command_exists(scope):
    names = [f"{each.__module__}.{each.__name__}" for each in all_kernels(scope)]
    assert names and all(name.startswith(scope) for name in names)


def test_kernels_take_constants_and_tuples_only_from_files_that_key_the_cache():
    sources = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): text
        for path in PACKAGE.rglob("*.py")
        if "@kernel" in (text := path.read_text("utf-8"))
    }
    kernels, keyed = 0, {*sources, "cachepact.arrays", "cachepact.compiled"}
    for name, text in sources.items():
        module, tree = importlib.import_module(name), ast.parse(text)
        outside = {
            alias.asname or alias.name
            for node in tree.body
            if isinstance(node, ast.ImportFrom) and node.module.startswith("cachepact.")
            for alias in node.names
            if not {node.module, f"{node.module}.{alias.name}"} & keyed
            and not isinstance(getattr(module, alias.asname or alias.name), Kernel)
        }
        for node in tree.body:
            if isinstance(getattr(module, getattr(node, "name", ""), None), Kernel):
                used = {each.id for each in ast.walk(node) if isinstance(each, ast.Name)}
                assert not used & outside, f"{name}.{node.name}"
                kernels += 1
    assert kernels > 20
