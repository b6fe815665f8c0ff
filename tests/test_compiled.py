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
from cachepact.compiled import Kernel

PACKAGE = Path(cachepact.__file__).parent
KERNEL = "from cachepact.compiled import kernel\n{}\n@kernel\ndef {}(x):\n    return {}\n"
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

    def run(self, first=""):
        """outer(10), and whether its code came from the cache."""
        script = f"{first}\nfrom cachepact.outer import outer\n"
        script += "print(outer(10), len(outer.stats.cache_hits))"
        env = {"PYTHONPATH": str(self.package.parent), "NUMBA_CACHE_DIR": str(self.cache)}
        command = [sys.executable, "-B", "-c", script]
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
