"""Numba's compiler, without the work that kernels do not need.

Numba optimises every function three times, gives it two wrappers and machine code of its own, and
then does all that again inside each caller. Here a callee is only translated, and the kernel that
Python calls is optimised once, as a whole.
"""

from collections import Counter
from collections.abc import Callable
from typing import Any

from numba.core import codegen, compiler, ir, lowering, registry, typed_passes, types, typing
from numba.core.compiler_machinery import register_pass

TARGET = registry.cpu_target


def compile_entry(function: Callable[..., object], arguments: tuple[Any, ...]) -> Any:
    """Machine code that Python can call, as Numba's ``CompileResult``."""
    library = _EntryLibrary(TARGET.target_context.codegen(), function.__qualname__)
    library.enable_object_caching()
    return _compile(function, arguments, library, release_gil=True)


def _compile(
    function: Callable[..., object], arguments: tuple[Any, ...], library: Any, **options: bool
) -> Any:
    flags = compiler.Flags()
    common = {"nopython": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    TARGET.options.parse_as_flags(flags, common)
    for name, value in options.items():
        setattr(flags, name, value)
    contexts = TARGET.typing_context, TARGET.target_context
    return compiler.compile_extra(
        *contexts, function, arguments, None, flags, {}, library, pipeline_class=_Compiler
    )


class Callee(registry.CPUDispatcher):  # type: ignore[misc]
    """A kernel as other kernels see it."""

    def __init__(self, function: Callable[..., object]) -> None:
        super().__init__(function, targetoptions={"nopython": True})
        self._translated: dict[tuple[Any, ...], Any] = {}

    def get_call_template(self, args: Any, kws: Any) -> tuple[Any, Any, Any, Any]:
        parameters, args = self._compiler.fold_argument_types(args, kws)
        args = tuple(map(types.unliteral, args))
        if args not in self._translated:
            library = _CalleeLibrary(self.targetctx.codegen(), self.py_func.__qualname__)
            result = _compile(self.py_func, args, library, no_compile=True, no_cpython_wrapper=True)
            self.targetctx.insert_user_function((self, args), result.fndesc, [library])
            self._translated[args] = result.signature
        template = typing.make_concrete_template(self.__name__, self, [self._translated[args]])
        return template, parameters, args, {}

    def get_overload(self, sig: Any) -> object:
        return self, tuple(sig)


class _CalleeLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _EntryLibrary(codegen.JITCodeLibrary):  # type: ignore[misc]
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        for function in self._final_module.functions:
            if function.is_declaration or not function.name.startswith("_ZN"):
                continue
            if function.linkage.name == "linkonce_odr":  # A callee, whose only callers are here.
                function.linkage = "internal"
            else:  # The kernel would be copied into its wrapper, which only converts arguments.
                function.add_function_attribute("noinline")
                if function.name.startswith("_ZN7cpython"):
                    function.add_function_attribute("optnone")
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


class _Lower(lowering.Lower):  # type: ignore[misc]
    """Counts no references to the arguments and their fields, which the caller keeps alive.

    Numba would count each array of a named tuple at every use of the tuple.
    """

    def extract_function_arguments(self) -> Any:
        arguments = super().extract_function_arguments()
        blocks = self.blocks.values()
        assignments = [each for block in blocks for each in block.find_insts(ir.Assign)]
        times = Counter(each.target.name for each in assignments)
        self._borrowed: dict[str, Any] = {}
        self._fields: dict[tuple[int, int], Any] = {}
        for each in assignments:
            if times[name := each.target.name] == 1:
                value, kind = self._part_of_argument(each.value)
                if kind == self.typeof(name):
                    self._borrowed[name] = value
        return arguments

    def _part_of_argument(self, source: Any) -> tuple[Any, Any]:
        """The value and type of an expression that only names an argument or a part of one."""
        if isinstance(source, ir.Arg):
            return self.fnargs[source.index], self.fndesc.argtypes[source.index]
        if isinstance(source, ir.Var) and source.name in self._borrowed:
            return self._borrowed[source.name], self.typeof(source.name)
        operation = source.op if isinstance(source, ir.Expr) else None
        if operation in ("getattr", "static_getitem", "exhaust_iter"):
            whole, kind = self._part_of_argument(source.value)
            if isinstance(kind, types.BaseTuple):
                if operation == "exhaust_iter":
                    return whole, kind
                if operation == "getattr" and source.attr in getattr(kind, "fields", ()):
                    return self._field(whole, kind, kind.fields.index(source.attr))
                if operation == "static_getitem" and source.index in range(len(kind)):
                    return self._field(whole, kind, source.index)
        return None, None

    def _field(self, whole: Any, kind: Any, index: int) -> tuple[Any, Any]:
        if (key := (id(whole), index)) not in self._fields:
            self._fields[key] = self.builder.extract_value(whole, index)
        return self._fields[key], kind[index]

    def lower_inst(self, inst: Any) -> None:
        assigned = isinstance(inst, ir.Assign) and inst.target.name in self._borrowed
        if not assigned and not (isinstance(inst, ir.Del) and inst.value in self._borrowed):
            super().lower_inst(inst)

    def loadvar(self, name: str) -> Any:
        return self._borrowed[name] if name in self._borrowed else super().loadvar(name)


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(typed_passes.NativeLowering):  # type: ignore[misc]
    _name = "cachepact_lowering"
    lowering_class = _Lower


class _Compiler(compiler.CompilerBase):  # type: ignore[misc]
    def define_pipelines(self) -> list[Any]:
        pipeline = compiler.DefaultPassBuilder.define_nopython_pipeline(self.state)
        pipeline.passes = [
            (_Lowering if step is typed_passes.NativeLowering else step, words)
            for step, words in pipeline.passes
        ]
        pipeline.finalize()
        return [pipeline]
