"""Compiles the event loop with Numba and writes its object code to standard output.

It runs in a process of its own, so that Numba's settings here touch nothing of the user's.
"""

from __future__ import annotations

import gc
import graphlib
import hashlib
import os
import re
import sys
from typing import Any

ENTRY = "hyipa_run"

TESTED_NUMBA = (0, 68)
"""The engine uses Numba's private interface, which any minor version may change."""

UNTESTED_NUMBA = 78
"""The exit status that says so. The last line of standard error is then the message."""

_FENCE = b"<hyipa object code>"


def fenced(code: bytes) -> bytes:
    """Marked off and summed, since a start-up hook or a library may print to the same stream."""
    return _FENCE + hashlib.sha256(code).digest() + code + _FENCE


def unfenced(output: bytes) -> bytes | None:
    """The object code within all that was printed, if it is whole."""
    inside = output.partition(_FENCE)[2].rpartition(_FENCE)[0]
    code = inside[hashlib.sha256().digest_size :]
    return code if fenced(code) in output else None


def _check_numba() -> None:
    import numba

    if tuple(map(int, numba.__version__.split(".")[:2])) != TESTED_NUMBA:
        tested = "{}.{}".format(*TESTED_NUMBA)
        message = (
            f"Numba {numba.__version__} is installed, but hyipa's engine compiles with {tested} only. "
            f'Run pip install "numba=={tested}.*", or upgrade hyipa.'
        )
        print(f"\n{message}", file=sys.stderr, flush=True)
        os._exit(UNTESTED_NUMBA)  # No exit hook may print after the message.


def _skip_machine_code() -> None:
    """Only Numba's IR is wanted. It would also link and assemble each function, with all that the function calls."""
    from numba.core.codegen import JITCodeLibrary, JITCPUCodegen

    JITCodeLibrary.finalize = lambda library: setattr(library, "_finalized", True)
    JITCodeLibrary.get_pointer_to_function = lambda library, name: library._ensure_finalized() or 0
    JITCPUCodegen.set_env = lambda *_: None


def _skip_idle_passes() -> None:
    """These serve what the engine never uses: closures, `with`, `raise`, arrays of NumPy's and reports."""
    from numba.core import typed_passes as typed
    from numba.core import untyped_passes as untyped
    from numba.core.codegen import JITCodeLibrary
    from numba.core.compiler_machinery import PassManager

    idle = {
        *(untyped.WithLifting, untyped.InlineClosureLikes, untyped.MakeFunctionToJitFunction),
        *(untyped.RewriteSemanticConstants, untyped.RewriteDynamicRaises, untyped.InlineInlinables),
        *(untyped.FindLiterallyCalls, untyped.LiteralUnroll, untyped.LiteralPropagationSubPipelinePass),
        *(typed.InlineOverloads, typed.NopythonRewrites, typed.DumpParforDiagnostics),
    }
    run_pass = PassManager._runPass

    def run_unless_idle(manager: Any, index: int, compiler_pass: Any, state: Any) -> None:
        if type(compiler_pass) not in idle or not state.func_id.modname.startswith("hyipa."):
            run_pass(manager, index, compiler_pass, state)

    PassManager._runPass = run_unless_idle
    # At level 0 it would only set up a pass manager for each function.
    JITCodeLibrary._optimize_functions = lambda library, module: setattr(
        module, "data_layout", library._codegen._data_layout
    )


def _linked(library: Any) -> str:
    """The IR of a function and of all that it calls. The linker drops what nothing calls yet, so callers go first."""
    callees, waiting = {}, [library]
    while waiting:
        if (caller := waiting.pop()) not in callees:
            callees[caller] = caller._linking_libraries
            waiting += callees[caller]
    *others, _ = graphlib.TopologicalSorter(callees).static_order()
    for other in reversed(others):
        library._final_module.link_in(other._get_module_for_linking())
    return library.get_llvm_str()


def _with_attributes(source: str, attributes: dict[str, str]) -> str:
    """The IR, with each named function's attribute in its header."""

    def marked(header: re.Match[str]) -> str:
        return f"{header['signature']} {attributes.get(header['name'], '')} {{"

    return re.sub(r'(?m)^(?P<signature>define [^@]*@"?(?P<name>[^"(]+).*) \{$', marked, source)


def object_code() -> bytes:
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    # Numba would optimise each function anew inside each caller; once for the whole is quicker and better.
    os.environ["NUMBA_OPT"] = "0"
    gc.set_threshold(200_000)
    _check_numba()
    _skip_machine_code()
    _skip_idle_passes()

    from hyipa import native
    from hyipa.engine.calls import run
    from hyipa.engine.compiling import INLINING

    (compiled,) = run.overloads.values()  # type: ignore[attr-defined]
    source = _with_attributes(_linked(compiled.library), INLINING) + (
        f"\ndefine void @{ENTRY}(ptr %call) {{\n"
        "  %result = alloca ptr\n"
        "  %error = alloca ptr\n"
        f'  call i32 @"{compiled.fndesc.llvm_func_name}"(ptr %result, ptr %error, ptr %call)\n'
        "  ret void\n"
        "}\n"
    )
    return native.assemble(source, effort=3, passes=3, exported=[ENTRY])


if __name__ == "__main__":
    with open(1, "wb", closefd=False) as standard_output:
        standard_output.write(fenced(object_code()))
