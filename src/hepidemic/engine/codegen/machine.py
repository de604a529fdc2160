"""LLVM text to object code, and object code to a function that Python can call."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import llvmlite.binding as llvm

from hepidemic.errors import InputError, suggest

_lock = threading.Lock()  # LLVM's global context is not safe across threads
_LEVELS = {"x86-64": "", "x86-64-v2": "", "x86-64-v3": "+avx2", "x86-64-v4": "+avx2,+avx512f"}


@dataclass(frozen=True)
class Processor:
    triple: str
    name: str
    features: str

    @property
    def lanes(self) -> int:
        """One register's worth of doubles with AVX-512 or AVX2, and two with SSE2 or ARM's NEON."""
        return 8 if "+avx512f" in self.features.split(",") else 4

    def machine(self) -> llvm.TargetMachine:
        return llvm.Target.from_triple(self.triple).create_target_machine(self.name, self.features, opt=2, jit=True)


@cache
def host() -> Processor:
    """This machine's processor. HEPIDEMIC_CPU names an older level to compile for, such as `x86-64`."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":  # there the C library's symbols are not global
        for name in ("exp", "log", "pow", "sin", "cos", "atan", "ceil", "floor", "memcpy", "memset", "memmove"):
            llvm.add_symbol(name, ctypes.cast(getattr(ctypes.cdll.ucrtbase, name), ctypes.c_void_p).value)
    triple = llvm.get_process_triple()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    if not (level := os.environ.get("HEPIDEMIC_CPU")):
        return Processor(triple, llvm.get_host_cpu_name(), features)
    offered = [
        name
        for name, needs in _LEVELS.items()
        if triple.startswith("x86_64") and set(needs.split(",")) <= {"", *features.split(",")}
    ]
    if level not in offered:
        hint = suggest(level, offered) or "Unset it."
        raise InputError(f'this processor cannot run code for "{level}"', place="HEPIDEMIC_CPU", hint=hint)
    return Processor(triple, level, _LEVELS[level])


def identity() -> tuple[object, ...]:
    """All that object code depends on, besides its source."""
    return host(), llvm.llvm_version_info


def object_code(source: str, processor: Processor) -> bytes:
    with _lock:
        machine = processor.machine()
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        module.verify()
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
        passes = llvm.create_pass_builder(machine, options)
        passes.getModulePassManager().run(module, passes)
        return machine.emit_object(module)


def load(code: bytes, name: str) -> Callable[..., None]:
    """The function `name`, which takes one pointer. Python releases the GIL while it runs."""
    with _lock:
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), host().machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        engine.finalize_object()
        function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(engine.get_function_address(name))
    function.engine = engine  # type: ignore[attr-defined]  # the code lives as long as the engine does
    return function
