"""The top module's ports, with the attributes by which Vivado groups them into interfaces."""

from dataclasses import dataclass
from typing import NamedTuple

from fxdsp.hardware.rtl.layout import Bus, Layout
from fxdsp.hardware.rtl.registers import RegisterMap


class AxilSignal(NamedTuple):
    """A signal of AXI4-Lite. An address has None for its `bits`, which depend on the register map."""

    name: str
    from_master: bool
    bits: int | None


AXIL_SIGNALS = (
    AxilSignal("awaddr", from_master=True, bits=None),
    AxilSignal("awvalid", from_master=True, bits=1),
    AxilSignal("awready", from_master=False, bits=1),
    AxilSignal("wdata", from_master=True, bits=32),
    AxilSignal("wstrb", from_master=True, bits=4),
    AxilSignal("wvalid", from_master=True, bits=1),
    AxilSignal("wready", from_master=False, bits=1),
    AxilSignal("bresp", from_master=False, bits=2),
    AxilSignal("bvalid", from_master=False, bits=1),
    AxilSignal("bready", from_master=True, bits=1),
    AxilSignal("araddr", from_master=True, bits=None),
    AxilSignal("arvalid", from_master=True, bits=1),
    AxilSignal("arready", from_master=False, bits=1),
    AxilSignal("rdata", from_master=False, bits=32),
    AxilSignal("rresp", from_master=False, bits=2),
    AxilSignal("rvalid", from_master=False, bits=1),
    AxilSignal("rready", from_master=True, bits=1),
)


@dataclass(frozen=True)
class Port:
    name: str
    is_input: bool
    bits: int
    attributes: dict[str, str]


def top_ports(layout: Layout) -> list[Port]:
    on_main_clock = "s_axis:m_axis" if layout.static or layout.bus_clock else "s_axis:m_axis:s_axil"
    ports = _clocking(layout, "", on_main_clock)
    if layout.bus_clock:
        ports += _clocking(layout, "s_axil_", "s_axil")
    if not layout.static:
        ports += _register_port(RegisterMap.of(layout.design).word_bits + 2)
    return ports + _stream(layout, "s_axis", layout.input) + _stream(layout, "m_axis", layout.output)


def receiver_ports(layout: Layout, address_bits: int, output_bits: int, user_bits: int) -> list[Port]:
    """The live receiver's stream is endless, so it has no tlast. Its tuser has the lock and the frame."""
    streams = _stream(layout, "s_axis", layout.input) + _stream(layout, "m_axis", Bus(output_bits, 1, 1))
    locked = Port("m_axis_tuser", False, user_bits, _attributes("interface:axis:1.0 m_axis TUSER"))
    no_signal = Port("loss_of_signal", False, 1, _attributes("signal:data:1.0 loss_of_signal DATA"))
    ports = _clocking(layout, "", "s_axis:m_axis:s_axil") + _register_port(address_bits)
    return [*ports, *(port for port in streams if not port.name.endswith("tlast")), locked, no_signal]


def by_clock(ports: list[Port]) -> dict[str, list[Port]]:
    """Return the ports that each clock times."""
    groups: dict[str, list[Port]] = {port.name: [] for port in ports if port.name.endswith("clk")}
    for port in ports:
        if port.name not in groups:
            on_bus_clock = "s_axil_clk" in groups and port.name.startswith("s_axil_")
            groups["s_axil_clk" if on_bus_clock else "clk"].append(port)
    return groups


def _attributes(interface: str, parameters: str | None = None) -> dict[str, str]:
    attributes = {"X_INTERFACE_INFO": f"xilinx.com:{interface}"}
    if parameters:
        attributes["X_INTERFACE_PARAMETER"] = parameters
    return attributes


def _clocking(layout: Layout, start: str, buses: str) -> list[Port]:
    clock = f"{start}clk"
    reset = start + layout.reset
    associated = f"ASSOCIATED_BUSIF {buses}, ASSOCIATED_RESET {reset}"
    polarity = "POLARITY ACTIVE_" + ("LOW" if layout.active_low_reset else "HIGH")
    return [
        Port(clock, True, 1, _attributes(f"signal:clock:1.0 {clock} CLK", associated)),
        Port(reset, True, 1, _attributes(f"signal:reset:1.0 {reset} RST", polarity)),
    ]


def _register_port(address_bits: int) -> list[Port]:
    ports: list[Port] = []
    for name, from_master, bits in AXIL_SIGNALS:
        protocol = None if ports else "PROTOCOL AXI4LITE"
        attributes = _attributes(f"interface:aximm:1.0 s_axil {name.upper()}", protocol)
        ports.append(Port(f"s_axil_{name}", from_master, bits or address_bits, attributes))
    return ports


def _stream(layout: Layout, side: str, bus: Bus) -> list[Port]:
    return [
        Port(
            name=f"{side}_{name}",
            is_input=side == ("m_axis" if name == "tready" else "s_axis"),
            bits=bus.port_bits if name == "tdata" else 1,
            attributes=_attributes(f"interface:axis:1.0 {side} {name.upper()}"),
        )
        for name in ("tdata", "tvalid", "tready", "tlast")
        if layout.stalls or name != "tready"
    ]
