"""Compile a kernel once per machine, keep its object code, and call it.

Importing Numba and loading its own cache takes longer than fitting ten million points. So Numba
only translates; the object code goes to a cache directory, from which llvmlite alone can load it.
Calls go through ctypes, which releases the GIL: a busy solver cannot hold up a lease.
"""

from __future__ import annotations

import ctypes
import hashlib
import logging
import os
import re
import struct
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

log = logging.getLogger(__name__)

# Each is entered, with the kernel's name, for as long as a compilation lasts.
compilation_watchers: list[Callable[[str], AbstractContextManager[object]]] = []

Argument: TypeAlias = "np.ndarray | int | float | bytes | tuple[Argument, ...]"

_ENTRY = "bulkfit_kernel"
_DTYPES = (np.dtype(np.float64), np.dtype(np.int64), np.dtype(np.int8))
_NOTHING = ctypes.c_char * 0
_word = struct.Struct("q").pack
_loading = threading.Lock()


def call(kernel: str, *arguments: Argument) -> None:
    """Run ``kernels.<kernel>.kernel``. The arguments must match its annotations."""
    with _loading:
        function, _engine = _load(kernel)
    function(packed(arguments))


def compile_all() -> None:
    for source in sorted(Path(__file__).with_name("kernels").glob("*.py")):
        if re.search(r"^(def kernel\(|kernel =)", source.read_text("utf-8"), re.MULTILINE):
            with _loading:
                _load(source.stem)


def packed(group: tuple[Argument, ...]) -> bytes:
    """Eight bytes for each number or array's address. A group is its members, end to end.

    What is packed once may be passed many times, for as long as its arrays live.
    """
    return b"".join([_packer(type(value))(value) for value in group])  # type: ignore[arg-type]


@cache
def _packer(kind: type) -> Callable[[Any], bytes]:
    packers: dict[type, Callable[[Any], bytes]] = {
        np.ndarray: _address,
        tuple: packed,
        bytes: bytes,
        float: struct.Struct("d").pack,
        np.bool_: lambda flag: _word(bool(flag)),
    }
    return next((packers[it] for it in kind.__mro__ if it in packers), _word)


def _address(array: np.ndarray) -> bytes:
    assert array.dtype in _DTYPES
    try:  # several times as fast as asking numpy, but only for what can be written to
        return _word(ctypes.addressof(_NOTHING.from_buffer(array)))  # type: ignore[arg-type]
    except TypeError:
        assert array.flags.c_contiguous
        return _word(array.ctypes.data)


@cache
def _load(kernel: str) -> tuple[Callable[..., None], object]:
    """Return the function, and the engine that owns its memory."""
    import llvmlite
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

    identity = hashlib.sha256(f"{machine.triple} {cpu} {features} {llvmlite.__version__}".encode())
    for source in sorted(_sources(kernel)):
        identity.update(source.read_bytes())
    name = f"{kernel}-{identity.hexdigest()[:24]}.o"

    code = _recall(name)
    if code is None:
        log.info("compiling the %s kernel, once for this machine", kernel)
        with ExitStack() as stack:
            for watcher in compilation_watchers:
                stack.enter_context(watcher(kernel))
            code = _compile(kernel, llvm, machine)
        _keep(name, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address(_ENTRY)), engine


def _sources(kernel: str) -> set[Path]:
    """The files that a kernel's machine code depends on."""
    here = Path(__file__)
    found, names = {here, here.with_name("layout.py")}, ["entry", kernel]
    for name in names:
        if (source := here.with_name("kernels") / f"{name}.py") not in found:
            found.add(source)
            names += re.findall(r"from bulkfit\.solvers\.kernels\.(\w+)", source.read_text("utf-8"))
    return found


def _compile(kernel: str, llvm: Any, machine: Any) -> bytes:
    with _numba_defaults():
        from bulkfit.solvers.kernels.entry import translate

        text, entry = translate(import_module(f"bulkfit.solvers.kernels.{kernel}").kernel)
    module = llvm.parse_assembly(text)
    module.get_function(entry).name = _ENTRY
    for function in module.functions:
        if not function.is_declaration and function.name != _ENTRY:
            function.linkage = "internal"
    # Seeing the whole program, LLVM proves that nothing raises, and drops Numba's error paths.
    passes = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    outside = [f.name for f in module.functions if f.name.startswith(("numba", "NRT", "Py"))]
    assert not outside, f"kernel {kernel} could not run without Numba: it calls {outside}"
    return bytes(machine.emit_object(module))


@contextmanager
def _numba_defaults() -> Iterator[None]:
    """Variables such as NUMBA_DISABLE_JIT are meant for the user's own code, which keeps them."""
    from numba.core import config

    config.reload_config()
    ours = {"DISABLE_JIT": 0, "BOUNDSCHECK": None, "DEBUGINFO_DEFAULT": 0, "JIT_COVERAGE": 0}
    theirs = {name: getattr(config, name) for name in ours}
    vars(config).update(ours)
    try:
        yield
    finally:
        vars(config).update(theirs)


def _cache_directories() -> Iterator[Path]:
    """The places to try, in order. Each holds code that will be run, so it must be our own."""
    roots = [os.environ.get(name) for name in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")]
    roots += [os.path.expanduser("~/.cache"), os.environ.get("BULKFIT_HOME")]  # noqa: PTH111
    user = os.getuid() if hasattr(os, "getuid") else 0
    places = [Path(root, "bulkfit-kernels") for root in roots if root and root[0] != "~"]
    for place in (*places, Path(tempfile.gettempdir(), f"bulkfit-kernels-{user}")):
        try:
            place.mkdir(mode=0o700, parents=True, exist_ok=True)
            if place.stat().st_uid == user:
                yield place
        except OSError:
            continue


def _recall(name: str) -> bytes | None:
    """A place that is read-only, as in an image, may have it. The first other one decides."""
    for place in _cache_directories():
        with suppress(OSError):
            stored = (place / name).read_bytes()
            if stored[:32] == hashlib.sha256(stored[32:]).digest():
                return stored[32:]
        if os.access(place, os.W_OK):
            break
    return None


def _keep(name: str, code: bytes) -> None:
    with suppress(OSError, StopIteration):
        place = next(it for it in _cache_directories() if os.access(it, os.W_OK))
        with tempfile.NamedTemporaryFile(dir=place, delete=False) as draft:
            draft.write(hashlib.sha256(code).digest() + code)
        Path(draft.name).replace(place / name)
