"""Compile LLVM IR for this processor, and keep the machine code for the next run."""

import contextlib
import hashlib
import os
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
import platformdirs

from graphlqr.files import atomic

_CHECKSUM = 32
# An engine owns the memory of its machine code, so it has to outlive every call.
_ENGINES: list[llvm.ExecutionEngine] = []


def cache_folder() -> Path:
    return Path(os.environ.get("GRAPHLQR_CACHE") or platformdirs.user_cache_dir("graphlqr"))


@cache
def host() -> tuple[str, str, str]:
    """The target triple, the processor's name and its features."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_process_triple(), llvm.get_host_cpu_name(), features


def vector_unit() -> tuple[int, int]:
    """How many floats a vector register holds, and how many such registers there are."""
    triple, _, features = host()
    if "+avx512f" in features:
        return 16, 32
    if "+avx" in features:
        return 8, 16
    return 4, 16 if triple.startswith("x86") else 32


def compiled(source: str, function: str) -> int:
    """The address of ``function`` in the compiled IR."""
    triple, processor, features = host()
    machine = llvm.Target.from_triple(triple).create_target_machine(
        cpu=processor, features=features, opt=2, jit=True
    )
    key = hashlib.sha256(repr((source, host(), llvmlite.__version__)).encode()).hexdigest()
    path = cache_folder() / "private-kernels" / f"{key[:32]}.o"
    code = _cached(path)
    if code is None:
        module = llvm.parse_assembly(source)
        module.triple, module.data_layout = triple, str(machine.target_data)
        module.verify()
        tuning = llvm.create_pipeline_tuning_options(speed_level=1)
        tuning.loop_unrolling = tuning.loop_vectorization = False
        passes = llvm.create_pass_builder(machine, tuning)
        passes.getModulePassManager().run(module, passes)
        code = machine.emit_object(module)
        # A read-only or full cache only costs the next run a compilation.
        with contextlib.suppress(OSError):
            _keep(path, code)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _ENGINES.append(engine)
    return int(engine.get_function_address(function))


def _checksum(path: Path, code: bytes) -> bytes:
    """It covers the name too, so that one kernel cannot stand in for another."""
    return hashlib.sha256(path.name.encode() + code).digest()


def _is_private(status: os.stat_result) -> bool:
    """Whether the user alone can write it. Windows keeps a user's cache folder so."""
    return not hasattr(os, "geteuid") or (
        status.st_uid == os.geteuid() and not status.st_mode & 0o022
    )


def _keep(path: Path, code: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    if _is_private(path.parent.stat()):
        with atomic(path) as stream:
            os.chmod(stream.name, 0o600)
            stream.write(_checksum(path, code) + code)


def _cached(path: Path) -> bytes | None:
    """What is read here gets executed, so nobody else may have been able to write it."""
    try:
        if not _is_private(path.parent.stat()):
            return None
        with path.open("rb") as stream:
            stored = stream.read() if _is_private(os.fstat(stream.fileno())) else b""
    except OSError:
        return None
    checksum, code = stored[:_CHECKSUM], stored[_CHECKSUM:]
    return code if _checksum(path, code) == checksum else None
