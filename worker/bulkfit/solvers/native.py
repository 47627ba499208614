"""Compile a kernel once per machine, keep its object code, and call it.

Importing Numba and loading its own cache takes longer than fitting ten million points. So Numba
only translates; the object code goes to a cache directory, from which llvmlite alone can load it.
Calls go through ctypes, which releases the GIL: a busy solver cannot hold up a lease.

Some versions of Python and Numba leave calls to Numba's runtime in a kernel, for an exception that
LLVM cannot rule out. Such a kernel is cached like any other, and Numba is imported to run it.
"""

from __future__ import annotations

import ctypes
import logging
import os
import pkgutil
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from functools import cache
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, TypeAlias

import numpy as np

from bulkfit.solvers import kernel_cache, kernels
from bulkfit.solvers.kernel_cache import MachineCode

log = logging.getLogger(__name__)

# Each of these context managers is entered with a kernel's name while that kernel compiles.
compilation_watchers: list[Callable[[str], AbstractContextManager[object]]] = []

Argument: TypeAlias = "np.ndarray | int | float | bytes | tuple[Argument, ...]"

_ENTRY = "bulkfit_kernel"
_RUNTIME_PREFIXES = ("numba", "NRT", "Py", "_Py")
_DTYPES = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.int8))
_NOTHING = ctypes.c_char * 0
_word = struct.Struct("q").pack
_loading = threading.Lock()


def call(kernel: str, *arguments: Argument) -> None:
    """Run ``kernels.<kernel>.kernel``. The arguments must match its annotations."""
    with _loading:
        function, _engine = _load(kernel)
    if not function(packed(arguments)):
        raise RuntimeError(f"the {kernel} kernel raised an exception, which is printed above")


def kernel_names() -> list[str]:
    """Return the names of the modules that define a kernel. This imports Numba."""
    names = [module.name for module in pkgutil.iter_modules(kernels.__path__)]
    with _loading, _numba_defaults():
        return [name for name in names if hasattr(_import_kernel(name), "kernel")]


def compile_all() -> None:
    """Compile every kernel that is not in the cache yet."""
    for name in kernel_names():
        with _loading:
            _load(name)


def packed(group: tuple[Argument, ...]) -> bytes:
    """Pack arguments for a kernel, as eight bytes for each number or array's address.

    A nested tuple becomes its members, end to end. The result may be passed many times, for as long
    as its arrays live.
    """
    return b"".join([_packer(type(value))(value) for value in group])  # type: ignore[arg-type]


@cache
def _packer(kind: type) -> Callable[[Any], bytes]:
    """Return the function that packs a value of this type. The default packs an integer."""
    packers: dict[type, Callable[[Any], bytes]] = {
        np.ndarray: _address,
        tuple: packed,
        bytes: bytes,
        float: struct.Struct("d").pack,
        np.bool_: lambda flag: _word(bool(flag)),
    }
    return next((packers[base] for base in kind.__mro__ if base in packers), _word)


def _address(array: np.ndarray) -> bytes:
    """Pack the address of a contiguous array."""
    assert array.dtype in _DTYPES
    try:  # several times as fast as asking numpy, but only for what can be written to
        return _word(ctypes.addressof(_NOTHING.from_buffer(array)))  # type: ignore[arg-type]
    except TypeError:
        assert array.flags.c_contiguous
        return _word(array.ctypes.data)


@cache
def _load(kernel: str) -> tuple[Callable[[bytes], int], object]:
    """Load or compile a kernel. Return its entry point, and the engine that owns its memory."""
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    cpu = os.environ.get("NUMBA_CPU_NAME")
    features = os.environ.get("NUMBA_CPU_FEATURES")
    if features is None:
        features = "" if cpu else llvm.get_host_cpu_features().flatten()
    cpu = cpu or llvm.get_host_cpu_name()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=cpu, features=features, opt=3, jit=True
    )

    name = kernel_cache.file_name(kernel, f"{machine.triple} {cpu} {features}", Path(__file__))
    code = kernel_cache.load(name)
    if code is None:
        log.info("compiling the %s kernel, once for this machine", kernel)
        with ExitStack() as stack:
            for watcher in compilation_watchers:
                stack.enter_context(watcher(kernel))
            code = _compile(kernel, llvm, machine)
        kernel_cache.save(name, code)
    if code.needs_numba:
        log.info("the %s kernel needs Numba's runtime, so it takes longer to load", kernel)
        _load_numba_runtime()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code.object_file))
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_char_p)
    return signature(engine.get_function_address(_ENTRY)), engine


def _load_numba_runtime() -> None:
    """Make the functions of Numba's runtime known to LLVM's linker."""
    from numba.core.registry import cpu_target

    with _numba_defaults():
        cpu_target.target_context.refresh()


def _import_kernel(name: str) -> ModuleType:
    """Import a module of the package `kernels`."""
    return import_module(f"{kernels.__name__}.{name}")


def _compile(kernel: str, llvm: Any, machine: Any) -> MachineCode:
    """Translate a kernel with Numba, optimise it with LLVM, and return its machine code."""
    with _numba_defaults():
        from bulkfit.solvers.kernels.entry import translate_to_ir

        text, entry = translate_to_ir(_import_kernel(kernel).kernel)
    module = llvm.parse_assembly(text)
    module.get_function(entry).name = _ENTRY
    for function in module.functions:
        if not function.is_declaration and function.name != _ENTRY:
            function.linkage = "internal"
    # Seeing the whole program, LLVM proves that nothing raises, and drops Numba's error paths.
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    needs_numba = any(
        symbol.is_declaration and symbol.name.startswith(_RUNTIME_PREFIXES)
        for symbol in (*module.functions, *module.global_variables)
    )
    return MachineCode(bytes(machine.emit_object(module)), needs_numba)


@contextmanager
def _numba_defaults() -> Iterator[None]:
    """Reset Numba's debugging settings for the length of a block.

    Variables such as NUMBA_DISABLE_JIT are meant for the user's own code, and not for the kernels.
    """
    from numba.core import config

    config.reload_config()
    defaults = {"DISABLE_JIT": 0, "BOUNDSCHECK": None, "DEBUGINFO_DEFAULT": 0, "JIT_COVERAGE": 0}
    user_settings = {name: getattr(config, name) for name in defaults}
    vars(config).update(defaults)
    try:
        yield
    finally:
        vars(config).update(user_settings)
