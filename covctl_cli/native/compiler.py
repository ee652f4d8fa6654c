"""The child process that turns LLVM's intermediate language into object code.

It is a process because LLVM holds a global lock and cannot be interrupted. Each message, in either direction, is its
length and then its bytes. An answer comes after a line with the mark that is the first argument, since whatever
else Python prints, at start-up for instance, arrives on the same pipe.

The parent sends this file's text as it was when covctl started, and names the target. So it imports nothing of covctl,
and asks nothing of the machine: under an emulator, the child may run on another processor than its parent.
"""

import sys
from collections.abc import Sequence
from typing import IO

import llvmlite
import llvmlite.binding as llvm

LENGTH_BYTES = 8
INLINE_THRESHOLD = 1000  # helpers are small and take arrays, which are costly to pass
# Allocating registers well takes twelve times as long as doing it at all, for the second derivatives of a 7-joint arm.
SELDOM_RUN, LONG_MODULE = "; seldom run", 3_000_000
OTHER_VERSION = "llvmlite has been replaced"


def send(pipe: IO[bytes], message: bytes, after: bytes = b"") -> None:
    pipe.write(after + len(message).to_bytes(LENGTH_BYTES, "little") + message)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """Empty if the other side has gone."""
    length = int.from_bytes(pipe.read(LENGTH_BYTES), "little")
    return message if len(message := pipe.read(length)) == length else b""


def target_machine(target: Sequence[str], effort: int = 2) -> llvm.TargetMachine:
    triple, processor, features = target
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    relocation = "static" if triple.startswith("x86") else "default"
    return llvm.Target.from_triple(triple).create_target_machine(
        processor, features, opt=effort, reloc=relocation, codemodel="jitdefault", jit=True
    )


def object_code(text: str, target: Sequence[str]) -> bytes:
    hasty = text.startswith(SELDOM_RUN) and len(text) > LONG_MODULE
    machine, module = target_machine(target, 0 if hasty else 2), llvm.parse_assembly(text)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.loop_interleaving = tuning.slp_vectorization = False  # packs do that by hand
    passes = llvm.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(module, passes)
    return bytes(machine.emit_object(module))


def serve(mark: str, version: str, *target: str) -> None:
    if llvmlite.__version__ != version:
        sys.exit(OTHER_VERSION)
    llvm.set_option("", f"--inline-threshold={INLINE_THRESHOLD}")
    llvm.set_option("", "--unroll-runtime=false")  # loops are short, so unrolling them only adds overhead
    while text := receive(sys.stdin.buffer):
        code = object_code(text.decode(), target)
        sys.stdout.flush()
        with open(sys.stdout.fileno(), "wb", closefd=False) as pipe:  # buffered, so that no write is cut short
            send(pipe, code, after=f"\n{mark}\n".encode())


if __name__ == "__main__":
    serve(*sys.argv[1:])
