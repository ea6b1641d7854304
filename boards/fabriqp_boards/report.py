"""What a finished build used and achieved, read from nextpnr's report."""

import json
from dataclasses import dataclass, replace
from pathlib import Path

from fabriqp.errors import ToolError

#: nextpnr's cell types on iCE40 and ECP5. An iCE40 logic cell holds a LUT and a flip-flop.
_CELL_TYPES = {
    "luts": ("ICESTORM_LC", "TRELLIS_COMB"),
    "multipliers": ("ICESTORM_DSP", "MULT18X18D"),
    "block_rams": ("ICESTORM_RAM", "DP16KD"),
    "large_rams": ("ICESTORM_SPRAM",),
    "flip_flops": ("TRELLIS_FF",),
}


@dataclass(frozen=True)
class Usage:
    used: int
    available: int


@dataclass(frozen=True)
class Timing:
    """The frequency that a clock has, and the highest that its routed paths allow."""

    clock_mhz: float
    fmax_mhz: float
    #: The critical path, where it is not the one in nextpnr's log.
    path: str = ""


@dataclass(frozen=True, kw_only=True)
class Report:
    """A routed design. ``clocks`` is keyed by net name, and ``log`` holds each clock's critical path."""

    bitstream: Path
    log: Path
    clocks: dict[str, Timing]
    resources: dict[str, Usage]

    @classmethod
    def read(cls, report: Path, *, bitstream: Path, log: Path) -> "Report":
        content = json.loads(report.read_text())
        clocks = {net: Timing(it["constraint"], it["achieved"]) for net, it in content["fmax"].items()}
        resources = {
            name: Usage(cells["used"], cells["available"])
            for name, types in _CELL_TYPES.items()
            for cell_type, cells in content["utilization"].items()
            if cell_type in types
        }
        return cls(bitstream=bitstream, log=log, clocks=clocks, resources=resources)

    def limited_to(self, fmax_mhz: float, *, path: str) -> "Report":
        """The report with a path that nextpnr timed too kindly, and that may belong to any clock."""
        clocks = {
            net: Timing(it.clock_mhz, fmax_mhz, path) if fmax_mhz < it.fmax_mhz else it
            for net, it in self.clocks.items()
        }
        return replace(self, clocks=clocks)

    def timing_of(self, clock_hz: int, name: str = "") -> Timing:
        """The clock of that frequency. nextpnr derives it from the PLL, so this checks the PLL too.

        Of several it is the one whose net has the name, if that has survived synthesis, and else the slowest.
        """
        matches = {
            net: it for net, it in self.clocks.items() if abs(it.clock_mhz * 1e6 / clock_hz - 1) < 3e-3
        }
        if not matches:
            raise ToolError(f"nextpnr timed no clock of {clock_hz / 1e6:g} MHz; its log is {self.log}")
        named = [it for net, it in matches.items() if net.endswith(f".{name.lower()}_clk")]
        return min(named or matches.values(), key=lambda it: it.fmax_mhz)

    def require_timing(self) -> None:
        """Raise ToolError unless every clock is met."""
        for timing in self.clocks.values():
            if timing.fmax_mhz < timing.clock_mhz:
                raise ToolError(
                    f"timing is not met: the design routes at {timing.fmax_mhz:.1f} MHz and its clock is "
                    f"{timing.clock_mhz:.1f} MHz. Try another --seed or a slower --clock. "
                    f"The critical path {timing.path or f'is in {self.log}'}"
                )
