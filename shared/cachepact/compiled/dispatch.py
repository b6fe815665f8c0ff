"""From a call of a kernel to its machine code: in memory, in the store, or compiled now."""

import gc
import pickle
import time
from collections.abc import Callable
from functools import cached_property
from typing import Any

from numba.core import compiler, registry, serialize
from numba.core.compiler_lock import global_compiler_lock
from numba.core.runtime import rtsys

from cachepact.compiled import preparing, tell
from cachepact.compiled.lowering import Callee, compile_entry
from cachepact.compiled.signatures import Signature, accepts, declared
from cachepact.compiled.store import Store

PORTABLE = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
"""The variables under which Numba compiles for every processor of this architecture."""
PATIENCE_SECONDS = 60.0
"""How long to wait for another process's kernel. That process may have been suspended."""


class Entry(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as Python sees it."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function, targetoptions={"nopython": True})
        self.store = Store(function)

    @cached_property
    def callee(self) -> Callee:
        return Callee(self.py_func)

    @cached_property
    def declared(self) -> list[Signature]:
        return declared(self.py_func)

    def _compilation_chain_init_hook(self) -> None:
        """Numba would search every installed package for extensions, of which kernels use none."""

    def compile(self, sig: Signature) -> Any:
        """Numba calls this when no code in memory is for exactly these types."""
        with preparing(), global_compiler_lock:
            wanted = next((each for each in self.declared if accepts(each, sig)), sig)
            deadline = time.monotonic() + PATIENCE_SECONDS
            while wanted not in self.overloads and not self._load(wanted):
                if not self.make(wanted, regardless=time.monotonic() > deadline):
                    time.sleep(0.02)
            code = self.overloads[wanted].entry_point
            if sig != wanted:
                self._insert([each._code for each in sig], code, False)
            return code

    def is_stored(self, signature: Signature) -> bool:
        return self._stored(signature) is not None

    def make(self, signature: Signature, *, regardless: bool = False) -> bool:
        """Compile and store the code, unless that is done. False if another process is at it."""
        key = signature, self._processors()[0]
        with preparing(), global_compiler_lock, self.store.claim(key) as free:
            if signature in self.overloads or self.store.load(key) is not None:
                return True
            tell(kept=self.store.folder is not None)
            if not free and not regardless:
                return False
            collecting = gc.isenabled()
            gc.disable()  # Numba makes many objects, and collecting adds a fifth to its time.
            try:
                result = compile_entry(self.py_func, signature)
            finally:
                if collecting:
                    gc.enable()
            self._cache_misses[signature] += 1
            self.add_overload(result)
            if not result.library.has_dynamic_globals:
                # The last part names the callees' modules. Only code that handles Python objects
                # needs them, and loading them imports most of Numba and SciPy's BLAS.
                self.store.save(key, serialize.dumps((*result._reduce()[:-1], ())))
            return True

    def _processors(self) -> list[tuple[str, ...]]:
        """This processor, then any of its architecture."""
        own = self.targetctx.codegen().magic_tuple()
        return [own, (own[0], *PORTABLE.values())]

    def _stored(self, signature: Signature) -> bytes | None:
        found = (self.store.load((signature, processor)) for processor in self._processors())
        return next(filter(None, found), None)

    def _load(self, signature: Signature) -> bool:
        if (code := self._stored(signature)) is None:
            return False
        # Numba's own cache would first import all that it can compile, SciPy's BLAS included.
        rtsys.initialize(self.targetctx)
        self.add_overload(compiler.CompileResult._rebuild(self.targetctx, *pickle.loads(code)))
        self._cache_hits[signature] += 1
        return True
