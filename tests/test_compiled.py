"""The kernel cache, in real processes, on a package of two kernels around the real decorator."""

import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import cachepact
from cachepact.arrays import Floats
from cachepact.cli.commands import plan
from cachepact.compiled import Kernel, kernel
from cachepact.compiled.ahead import all_kernels
from cachepact.compiled.digest import digest
from cachepact.runtime.agent import preparing

PACKAGE = Path(cachepact.__file__).parent
KERNEL = "from cachepact.compiled import kernel\n{}\n@kernel\ndef {}(x: int):\n    return {}\n"
# No file may grow beyond this. It has room for an index of Numba's, but for no machine code.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
RUN = """
from cachepact.compiled import on_compile
said = []
with on_compile(said.append):
    exec({!r})
    from cachepact.outer import outer
    print(outer(10), len(said))
"""
ENTRY = """
from cachepact.compiled import ahead, dispatch, signatures
from cachepact.outer import inner, outer
entry, callee = (dispatch.entry_of(each, signatures.signature_of([1])) for each in (outer, inner))
"""
COMPILED, LOADED = "compiled", "loaded"


class Site:
    def __init__(self, folder):
        self.package, self.cache = folder / "site" / "cachepact", folder / "kernels"
        self.package.mkdir(parents=True)
        (self.package / "__init__.py").touch()
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(PACKAGE / "compiled", self.package / "compiled", ignore=ignored)
        for name in ("arrays.py", "errors.py", "limits.py"):
            shutil.copy(PACKAGE / name, self.package)
        caller = KERNEL.format("from cachepact.inner import inner", "outer", "inner(x) + 1")
        (self.package / "outer.py").write_text(caller)
        callee = KERNEL.format("from cachepact.factor import FACTOR", "inner", "FACTOR * x")
        (self.package / "inner.py").write_text(callee)
        self.install(factor=2)

    def install(self, factor):
        (self.package / "factor.py").write_text(f"FACTOR = {factor}")

    def run(self, first="", under=()):
        """Return outer(10), and whether the process said that it compiles."""
        env = {"PYTHONPATH": str(self.package.parent), "NUMBA_CACHE_DIR": str(self.cache)}
        command = [*under, sys.executable, "-B", "-c", RUN.format(first)]
        done = subprocess.run(
            command, env=os.environ | env, capture_output=True, text=True, timeout=120
        )
        assert (done.returncode, done.stderr) == (0, "")
        value, said = map(int, done.stdout.split())
        return value, [LOADED, COMPILED][said]

    def files(self):
        return sorted(path for path in self.cache.rglob("*") if path.is_file())


@pytest.fixture
def site(tmp_path):
    return Site(tmp_path)


def test_an_upgrade_in_another_file_replaces_the_code_and_leaves_nothing_behind(site):
    assert site.run() == (21, COMPILED)
    files = site.files()
    abandoned = files[0].parent / "killed.scratch"
    abandoned.mkdir()
    os.utime(abandoned, (0, 0))
    site.install(factor=3)
    assert site.run() == (31, COMPILED)
    assert sorted(files[0].parent.iterdir()) == files and not list(site.package.rglob("*.nb?"))


@pytest.mark.parametrize(
    ("name", "old", "new", "upgraded"),
    [("factor.py", "2", "3", 31), ("outer.py", "+ 1", "+ 5", 25)],
)
def test_a_process_that_is_upgraded_after_its_imports_leaves_no_old_code(
    site, name, old, new, upgraded
):
    script = f"""
import pathlib, cachepact.outer
path = pathlib.Path({str(site.package / name)!r})
path.write_text(path.read_text().replace({old!r}, {new!r}))
"""
    assert site.run(script) == (21, COMPILED)
    assert site.run() == (upgraded, COMPILED)


def test_a_process_outlives_the_removal_of_its_source(site):
    script = "import os, cachepact.outer; os.remove(cachepact.outer.__file__)"
    assert site.run(script) == (21, COMPILED)


def test_a_damaged_index_or_damaged_code_is_replaced(site):
    assert site.run() == (21, COMPILED)
    path = max(site.files(), key=lambda each: each.stat().st_size)
    for marker in (numba.__version__.encode(), b"_ZN", None):  # In the index and the code.
        data = bytearray(path.read_bytes())
        if marker:
            data[data.index(marker)] ^= 1
        path.write_bytes(data if marker else data[:500])
        assert site.run() == (21, COMPILED)
    assert site.run() == (21, LOADED)


def test_a_full_disk_during_an_upgrade_neither_fails_nor_revives_the_old_code(site):
    pytest.importorskip("resource")
    assert site.run() == (21, COMPILED)
    before = {path: path.read_bytes() for path in site.files()}
    site.install(factor=3)
    assert site.run(FULL_DISK) == (31, COMPILED)
    assert {path: path.read_bytes() for path in site.files()} == before


def test_processes_that_start_together_compile_once_and_stop_their_clocks(site, tmp_path):
    script = f"""
import sys, time, numba
from numba.core import event
from cachepact.compiled import clock
from cachepact.outer import outer
start, wall = clock(), time.perf_counter()
with event.install_recorder("numba:compile") as compiles:
    outer(1)
assert clock() - start < (time.perf_counter() - wall) / 2
assert "scipy.linalg" not in sys.modules and numba.config.CACHE_DIR == {str(site.cache)!r}
with open({str(tmp_path / "log")!r}, "a") as log:
    print(bool(compiles.buffer), file=log)
"""
    with ThreadPoolExecutor(3) as pool:
        assert [value for value, _ in pool.map(site.run, [script] * 3)] == [21] * 3
    assert sorted((tmp_path / "log").read_text().split()) == ["False", "False", "True"]


def test_compiling_ahead_passes_over_claimed_kernels_and_stops_when_work_is_due(site):
    script = """
with entry.claim():
    ahead.compile_unclaimed("cachepact")
ahead.prepare_until(lambda: True, "cachepact")
assert not entry.read()
ahead.prepare_until(lambda: False, "cachepact")
assert entry.read() and not callee.read()
"""
    assert site.run(ENTRY + script) == (21, COMPILED)


def test_a_read_only_installation_loads_what_was_compiled_for_any_processor(site, monkeypatch):
    # Without this capability, root too is bound by the files' modes.
    under = ["setpriv", "--bounding-set=-dac_override"] if os.geteuid() == 0 else []
    if under and (not shutil.which("setpriv") or subprocess.run([*under, "true"]).returncode):
        pytest.skip("root can write anywhere")
    site.cache = ""
    monkeypatch.setenv("XDG_CACHE_HOME", str(site.package / "home"))
    monkeypatch.setenv("CACHEPACT_THREADS", "1")
    script = "import cachepact.compiled.ahead as a; a.compile_all(portable=True)"
    assert site.run(script) == (21, LOADED)
    for folder in (site.package, site.package / "__pycache__/kernels"):
        folder.chmod(0o555)
    nowhere = "import cachepact.compiled.store as s; assert s.writable_folder() is None"
    assert site.run(nowhere, under) == (21, LOADED)
    site.install(factor=3)
    assert site.run(nowhere, under) == (31, COMPILED)


class Pair(NamedTuple):
    values: Floats
    weight: float


@kernel
def weigh(pair: Pair, offset: float) -> float:
    return pair.values[0] * pair.weight + offset


def test_read_only_arrays_and_other_numbers_need_no_code_of_their_own():
    frozen = np.frombuffer(np.array([3.0]).tobytes())
    assert weigh(Pair(frozen, 2), offset=np.float32(1)) == weigh(Pair(frozen.copy(), 2.0), 1) == 7
    assert len(weigh.loaded) == 1 and not frozen.flags.writeable
    with pytest.raises(TypeError):
        weigh(Pair(frozen, 2.0))


def test_the_digest_covers_every_entry_of_an_array_and_the_constants_of_a_module():
    def digest_with(entry=0, limit=0):
        limits = type(sys)("cachepact.limits")
        limits.MOST, table = limit, np.zeros(5000)
        table[2500] = entry
        return digest(
            Kernel(eval("lambda: table[0] + limits.MOST", {"table": table, "limits": limits}))
        )

    assert len({digest_with(), digest_with(), digest_with(entry=1), digest_with(limit=1)}) == 3


DEAL_AND_PLANS = """
import sys
import cachepact
from cachepact.bargaining.in_memory import InMemoryNegotiation, Options
from cachepact.compiled.ahead import all_kernels
from cachepact.compiled.signatures import declared
cachepact.compare_plans(sys.argv[1])
plan = cachepact.solve_plan("mose", cachepact.mose_scenario(users=8, items=40, helpers=2))
deal = cachepact.deal_scenario(users=8, items=100).deal()
policy = InMemoryNegotiation(deal, Options("ccrcache")).run().policy
print(plan.objective, plan.gap, policy.index.tolist(), policy.value.tolist())
for kernel in all_kernels():
    assert declared(kernel.function), kernel.__name__
    for signature in kernel.loaded:
        print(kernel.__name__, signature in declared(kernel.function))
"""


def test_kernels_are_called_with_their_declared_types_and_match_plain_python():
    command = [sys.executable, "-c", DEAL_AND_PLANS, Path(__file__).parent / "fixtures/toy_plan"]
    (results, *lines), plain = (
        subprocess.check_output(
            command, env=os.environ | {"NUMBA_DISABLE_JIT": setting}, text=True, timeout=600
        ).splitlines()
        for setting in "01"
    )
    assert len(lines) > 20 and [line for line in lines if not line.endswith("True")] == []
    assert plain == [results]


@pytest.mark.parametrize("scope", [*preparing.OF_A_CDN, *preparing.OF_BOTH, *plan._KERNELS])
def test_what_is_compiled_beside_a_command_exists(scope):
    names = [f"{each.__module__}.{each.__name__}" for each in all_kernels(scope)]
    assert names and all(name.startswith(scope) for name in names)
