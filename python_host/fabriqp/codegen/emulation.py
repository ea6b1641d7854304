"""Run a generated controller on an emulated Cortex-M4F, and count its instructions.

Zig's Clang compiles it and Unicorn runs it. Unicorn knows nothing of time, so the counts are not cycles.
"""

import struct
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import unicorn
import ziglang  # noqa: F401  (it is run as a program, but should be missed like a module)
from elftools.elf.elffile import ELFFile
from unicorn import arm_const as arm

from fabriqp.apps.checks import count
from fabriqp.apps.mpc import Scenario, Source
from fabriqp.apps.mpc.experiments.rig import Rig
from fabriqp.apps.mpc.experiments.simulation import MAX_STEPS
from fabriqp.apps.mpc.signals.names import named_vector
from fabriqp.apps.mpc.signals.schedule import sampled
from fabriqp.apps.progress import Progress, counted
from fabriqp.codegen.controllers import SOURCES, twin_of
from fabriqp.codegen.generation import Generated
from fabriqp.codegen.precision import PRECISIONS
from fabriqp.errors import ProblemError, ToolError
from fabriqp.support.arrays import Floats

_FLAGS = (
    *("-target", "thumb-linux-musleabihf"),  # its C library lends its headers, and is never linked
    *("-mcpu=cortex_m4+vfp4d16sp", "-std=c99", "-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast"),
    *("-fno-builtin-memset", "-fno-builtin-memcpy", "-fno-builtin-memmove"),
    *("-fno-unroll-loops", "-fno-pic", "-fno-stack-protector", "-fno-unwind-tables", "-fomit-frame-pointer"),
)
_FLASH, _RAM, _STACK, _SPAN = 0x0800_0000, 0x2000_0000, 0x3000_0000, 0x100_0000
_STACK_ROOM, _PAINT = 4096, b"\xa5"
_RETURN = _FLASH + _SPAN - 4
_LAYOUT = f"""SECTIONS {{
    .text {_FLASH} : {{ *(.text*) }} .rodata : {{ *(.rodata*) }}
    .data {_RAM} : {{ *(.data*) }} .bss : {{ *(.bss*) }} /DISCARD/ : {{ *(.ARM.exidx*) }}
}}"""


@dataclass(frozen=True)
class Emulated:
    """A closed loop in which the emulated controller drove the model. The lists have an entry a step.

    ``expected`` is the cost that fabriqp's own controller finds in the same situation. A cost is None if
    the step made no plan. ``ram_bytes`` includes the deepest that the stack was.
    """

    sources: list[Source]
    costs: list[float | None]
    expected: list[float | None]
    instructions: list[int]
    nodes: list[int]
    code_bytes: int
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int


class Processor:
    """A Cortex-M4F with generated code in its flash."""

    def __init__(self, generated: Generated) -> None:
        if generated.real != "float":
            raise ProblemError("a Cortex-M4F computes in float: generate the code with --real float")
        self._name = generated.name
        cpu = self._cpu = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB | unicorn.UC_MODE_MCLASS)
        cpu.ctl_set_cpu_model(arm.UC_CPU_ARM_CORTEX_M4)
        for start in (_FLASH, _RAM, _STACK):
            cpu.mem_map(start, _SPAN)
        cpu.mem_write(_STACK, _PAINT * _STACK_ROOM)
        with tempfile.TemporaryDirectory() as scratch, _build(generated, Path(scratch)).open("rb") as file:
            elf = ELFFile(file)
            sections = [section for section in elf.iter_sections() if section["sh_addr"]]
            for section in sections:
                cpu.mem_write(section["sh_addr"], section.data())
            self.sizes = Counter({section.name: section["sh_size"] for section in sections})
            table: Any = elf.get_section_by_name(".symtab")
            self.symbols = {symbol.name: symbol["st_value"] for symbol in table.iter_symbols()}
        #: How often each run of instructions, by address and size, was entered in the last call.
        self.blocks: Counter[tuple[int, int]] = Counter()
        self._lengths: dict[tuple[int, int], int] = {}
        cpu.hook_add(unicorn.UC_HOOK_BLOCK, self._enter)

    def _enter(self, _cpu: Any, address: int, size: int, _data: Any) -> None:
        self.blocks[address, size] += 1

    def call(self, function: str, *arrays: Floats) -> tuple[int, Floats]:
        """Call a function with pointers to these arrays. Return its result, and the last array afterwards."""
        cpu, address, data = self._cpu, _STACK + _STACK_ROOM, b""
        cpu.reg_write(arm.UC_ARM_REG_SP, address)
        cpu.reg_write(arm.UC_ARM_REG_LR, _RETURN | 1)
        for register, array in enumerate(arrays, arm.UC_ARM_REG_R0):
            address, data = address + len(data), np.asarray(array, "<f4").tobytes()
            cpu.mem_write(address, data)
            cpu.reg_write(register, address)
        self.blocks.clear()
        try:
            cpu.emu_start(self.symbols[f"{self._name}_{function}"] | 1, _RETURN)
        except unicorn.UcError as error:
            raise ToolError(f"the emulated processor stopped: {error}") from None
        last = np.frombuffer(cpu.mem_read(address, len(data)), "<f4").astype(float)
        return cpu.reg_read(arm.UC_ARM_REG_R0), last

    def report(self) -> tuple[float, int, int]:
        """The cost, the nodes and the iterations of the last step."""
        return struct.unpack("<fii", self._cpu.mem_read(self.call("last")[0], 12))

    def instructions(self) -> int:
        """How many the last call took, with those that a condition skipped."""
        return sum(times * self.length(block) for block, times in self.blocks.items())

    def length(self, block: tuple[int, int]) -> int:
        if block not in self._lengths:
            halves = iter(np.frombuffer(self._cpu.mem_read(*block), "<u2").tolist())
            # In Thumb-2, a half word from 0xE800 begins an instruction of two.
            self._lengths[block] = sum(1 for half in halves if half < 0xE800 or next(halves, 0) >= 0)
        return self._lengths[block]

    def stack_bytes(self) -> int:
        return len(bytes(self._cpu.mem_read(_STACK, _STACK_ROOM)).lstrip(_PAINT))


def _build(generated: Generated, scratch: Path) -> Path:
    (scratch / "layout.ld").write_text(_LAYOUT)
    objects = {f"{path.stem}.o": str(path.resolve()) for path in generated.sources}
    commands = [["cc", "-c", *_FLAGS, source, "-o", target] for target, source in objects.items()]
    commands.append(
        ["ld.lld", "-T", "layout.ld", "-e", f"{generated.name}_step", *objects, "-o", "image.elf"]
    )
    for command in commands:
        done = subprocess.run(
            [sys.executable, "-m", "ziglang", *command], cwd=scratch, capture_output=True, text=True
        )
        if done.returncode:
            raise ToolError(f"zig {command[0]} failed:\n{done.stderr[-2000:]}")
    return scratch / "image.elf"


def emulate(
    generated: Generated, scenario: Scenario, steps: int | None = None, *, progress: Progress | None = None
) -> Emulated:
    """Run a scenario's closed loop, with the controller that was generated from it in float."""
    steps = count("steps", scenario.steps if steps is None else steps, 1, MAX_STEPS)
    processor = Processor(generated)
    with scenario.controller(engine="nnls") as controller:
        twin = twin_of(controller, PRECISIONS["float"])
    m, rows = twin.model, twin.horizon if generated.preview else 1
    r, w = scenario.signals(m, steps + rows)
    rig = Rig(twin, truth := scenario.true_model)
    every_w = sampled("disturbance", scenario.disturbance, steps, rig.names.disturbances, m.sample_time)
    x = named_vector("initial_state", scenario.initial_state, rig.names.states)
    record, u = [], twin.initial_input
    for k in counted(steps, progress):
        x = x if scenario.upset is None else np.array(scenario.upset(k, x.copy()), float)
        situation = (rig.measure(x, every_w[k]), r[k : k + rows], w[k : k + rows])
        wanted = twin.step(*situation, previous_input=u)
        source, u = processor.call("step", *situation, u)
        instructions, (cost, nodes, _) = processor.instructions(), processor.report()
        planned = source < SOURCES.index(Source.PREVIOUS_PLAN)
        expected = wanted.plan.cost if wanted.plan and not wanted.age else None
        record.append((SOURCES[source], cost if planned else None, expected, instructions, nodes))
        if callable(scenario.plant) and truth is None:
            x = np.array(scenario.plant(k, x, u), float)
        else:
            x = rig.respond(x, every_w[k], replace(wanted, input=u, plan=None))[0]
    sizes, stack = processor.sizes, processor.stack_bytes()
    flash, ram = sizes[".text"] + sizes[".rodata"] + sizes[".data"], sizes[".data"] + sizes[".bss"] + stack
    columns: Any = map(list, zip(*record, strict=True))
    return Emulated(*columns, code_bytes=sizes[".text"], flash_bytes=flash, ram_bytes=ram, stack_bytes=stack)  # type: ignore[misc]
