"""The netlist of a module that is too wide to synthesize flat.

The arithmetic that its lanes repeat is cut out, and each kind is synthesized once, with the inputs tied that
are constant or equal in the module. Copies of those go back into the synthesized rest, behind buffer trees.
"""

from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from fxdsp.hardware.export.folder import ExportFolder
from fxdsp.hardware.rtl.templates import runner
from fxdsp.hardware.synth.asic import synthesized
from fxdsp.hardware.synth.cell_netlist import HIGH_NET, CellNetlist, Instances, nets_of
from fxdsp.hardware.synth.liberty.cells import Cell
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.support.arrays import IntArray

REPEATED = (
    *("mac", "adder_tree", "matched_sum", "sincos", "cordic", "frame_correlator"),
    *("dot_product", "rotation_lane", "cd_sums", "fast_fir", "requantize", "noise_shaper"),
)
"""In the live receiver's blocks, and in a step of the chain."""
_FAN_OUT = 6

Connections = dict[str, list[Any]]


class _Kind(NamedTuple):
    """`sources` says for each input bit which constant, or which input bit, it equals."""

    module: str
    sources: tuple[tuple[str, tuple[str, ...]], ...]


def wide_netlist(export: ExportFolder, module: str, library: Library, buffer: Cell) -> CellNetlist:
    prefix = export.layout.prefix
    commands = [f"hierarchy -top {prefix}_{module}", "proc", "write_rtlil whole.il"]
    commands += [f"blackbox *{prefix}_{name}*" for name in REPEATED]
    with runner().scratch() as folder:
        rest = synthesized(export, "\n".join(commands), f"{prefix}_{module}", library, folder)
        copies = defaultdict(list)
        for name, cell in list(rest["cells"].items()):
            if prefix in cell["type"]:
                copies[_kind_of(cell)].append(rest["cells"].pop(name)["connections"])
        whole = _Assembly(CellNetlist.read(rest, library))
        for kind, connections in copies.items():
            whole.add(_part(export, kind, library, folder), connections)
    return whole.netlist(buffer)


def _kind_of(cell: dict[str, Any]) -> _Kind:
    first_use: dict[Any, str] = {"0": "1'b0", "x": "1'b0", "1": "1'b1"}
    sources = (
        (port, tuple(first_use.setdefault(net, f"used_{port}[{bit}]") for bit, net in enumerate(nets)))
        for port, nets in cell["connections"].items()
        if cell["port_directions"][port] == "input"
    )
    return _Kind(cell["type"], tuple(sources))


def _part(export: ExportFolder, kind: _Kind, library: Library, folder: Path) -> CellNetlist:
    commands = ["design -reset", "read_rtlil whole.il", f"hierarchy -top {kind.module}", "flatten"]
    commands += ["rename -top part", "cd part"]
    for port, sources in kind.sources:
        commands += [f"delete -input w:{port}", f"add -input used_{port} {len(sources)}"]
    for port, sources in kind.sources:
        commands.append(f"connect -nounset -nomap -set {port} {','.join(reversed(sources))}")
    return CellNetlist.read(
        synthesized(export, "\n".join([*commands, "cd"]), "part", library, folder), library
    )


class _Assembly:
    """Each copy gets nets of its own, and joints say which nets are in fact one."""

    def __init__(self, rest: CellNetlist) -> None:
        self._rest = rest
        self._net_count = rest.net_count
        self._instances = list(rest.instances)
        self._outputs: list[IntArray] = []
        self._inputs: list[IntArray] = []
        """Both have pairs of a net and the one that drives it, (2, n)."""

    def _new_nets(self, count: int) -> IntArray:
        self._net_count += count
        return np.arange(self._net_count - count, self._net_count)

    def add(self, part: CellNetlist, copies: list[Connections]) -> None:
        nets = self._new_nets(len(copies) * part.net_count).reshape(len(copies), -1)
        nets[:, : HIGH_NET + 1] = np.arange(HIGH_NET + 1)
        for cell, pins in part.instances:
            self._instances.append(Instances(cell, {pin: nets[:, own].ravel() for pin, own in pins.items()}))

        is_used = part.loads[0] > 0
        for port, own in part.outputs.items():
            is_used[own] = True
            outside = np.array([nets_of(copy[port]) for copy in copies])
            if outside.size:
                self._outputs.append(np.array([outside.ravel(), nets[:, own].ravel()]))
        for port, own in part.inputs.items():
            outside = np.array([nets_of(copy[port.removeprefix("used_")]) for copy in copies])
            joints = np.array([nets[:, own], outside])[..., is_used[own]].reshape(2, -1)
            (self._outputs if port == "used_clk" else self._inputs).append(joints)

    def _buffered(self, buffer: Cell) -> IntArray:
        """Return the inputs' joints, of which no net drives more than a few."""
        [input_pin] = buffer.inputs
        [output_pin] = buffer.outputs
        joints = np.hstack([np.zeros((2, 0), int), *self._inputs])
        finished = []
        while joints.size:
            loads, drivers = joints[:, np.argsort(joints[1], kind="stable")]
            is_light = np.bincount(drivers)[drivers] <= _FAN_OUT
            finished.append(np.array([loads, drivers])[:, is_light])
            loads = loads[~is_light]
            drivers = drivers[~is_light]
            starts_group = (np.arange(len(drivers)) - np.searchsorted(drivers, drivers)) % _FAN_OUT == 0
            inputs, outputs = self._new_nets(2 * int(starts_group.sum())).reshape(2, -1)
            if len(inputs):
                self._instances.append(Instances(buffer, {input_pin: inputs, output_pin: outputs}))
            finished.append(np.array([loads, outputs[np.cumsum(starts_group) - 1]]))
            joints = np.array([inputs, drivers[starts_group]])
        return np.hstack([joints, *finished])

    def netlist(self, buffer: Cell) -> CellNetlist:
        driven, drivers = np.hstack([self._buffered(buffer), *self._outputs])
        joined = np.arange(self._net_count)
        joined[driven] = drivers
        while (joined[joined] != joined).any():
            joined = joined[joined]

        by_cell = defaultdict(list)
        for group in self._instances:
            by_cell[group.cell.name].append(group)
        instances = [
            Instances(
                first.cell,
                {
                    pin: joined[np.concatenate([group.nets[pin] for group in (first, *others)])]
                    for pin in first.nets
                },
            )
            for first, *others in by_cell.values()
        ]
        outputs = {port: joined[nets] for port, nets in self._rest.outputs.items()}
        return CellNetlist(self._net_count, self._rest.inputs, outputs, instances)
