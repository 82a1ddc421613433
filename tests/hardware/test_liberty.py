"""Reading cell libraries, and timing and energy against a direct calculation from their tables."""

import gzip
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fxdsp import FxdspError
from fxdsp.hardware.synth.cell_netlist import CellNetlist
from fxdsp.hardware.synth.energy import energy
from fxdsp.hardware.synth.gate_simulation import simulate
from fxdsp.hardware.synth.liberty.functions import HIGH, function_of
from fxdsp.hardware.synth.liberty.library import Library
from fxdsp.hardware.synth.static_timing import static_timing

HEADER = """/* Each table is a plane, so that a figure can be worked out by hand. */
library (planes) {
  time_unit : "1ps"; capacitive_load_unit (1, ff); leakage_power_unit : "1nW"; nom_voltage : 2;
  default_wire_load : "heavy"; wire_load ("heavy") { capacitance : 100; slope : 1; }
  lu_table_template (plane) {
    variable_1 : total_output_net_capacitance; variable_2 : input_net_transition;
    index_1 ("0, 1"); index_2 ("0, 10");
  }
"""


def plane(kind, base, per_ff=0, per_ps=0):
    rows = (f'"{base + per_ff * load}, {base + per_ff * load + 10 * per_ps}"' for load in (0, 1))
    return f"{kind} (plane) {{ values ({', '.join(rows)}); }}"


def power(rise, fall, **attributes):
    named = "".join(f'{name} : "{value}"; ' for name, value in attributes.items())
    return f"internal_power () {{ {named} {plane('rise_power', rise)} {plane('fall_power', fall)} }}"


def timing(source, rise, fall, how="timing_sense : negative_unate"):
    """A delay grows by 2 ps a fF, and by half the input's slew. A slew is 4 ps a fF."""
    delays = plane("cell_rise", rise, 2, 0.5) + plane("cell_fall", fall, 2, 0.5)
    slews = plane("rise_transition", 0, 4) + plane("fall_transition", 0, 4)
    return f'timing () {{ related_pin : "{source}"; {how}; {delays} {slews} }}'


def gate(name, function, inputs="A", more=""):
    pins = "".join(f"pin ({pin}) {{ direction : input; capacitance : 1; }}" for pin in inputs)
    arcs = "".join(timing(pin, 10, 20) for pin in inputs)
    energies = "".join(power(3 * k, 5 * k, related_pin=pin) for k, pin in enumerate(inputs, 1))
    output = f'pin (Y) {{ direction : output; function : "{function}"; {arcs} {energies} }}'
    return f"cell ({name}) {{ area : {len(inputs)}; {more} {pins} {output} }}\n"


GATES = gate("INV", "!A") + gate("BUF", "A") + gate("NAND", "(A B)'", "AB")
FLIP_FLOP = f"""cell (DFF) {{ area : 6; cell_leakage_power : 50;
  leakage_power () {{ when : "Q"; value : 70; }}
  ff (IQ, IQN) {{ clocked_on : "CK"; next_state : "D"; }}
  pin (CK) {{ direction : input; capacitance : 9;
    {power(10, 20, when="D Q", related_pg_pin="VDD")} {power(1, 2, when="D Q", related_pg_pin="VSS")}
    {power(4, 6)}
  }}
  pin (D) {{ direction : input; capacitance : 3; {power(7, 9)}
    timing () {{ related_pin : "CK"; timing_type : setup_rising;
      rise_constraint (scalar) {{ values ("5"); }} fall_constraint (scalar) {{ values ("30"); }} }}
  }}
  pin (Q) {{ direction : output; function : "IQ";
    {timing("CK", 40, 50, "timing_type : rising_edge")} {power(11, 13, related_pin="CK")}
  }}
}}
"""
WHOLE = f"{HEADER}{GATES}{FLIP_FLOP}}}\n"
CLOCK, INPUT = 2, 3


def opened(folder, *texts, dont_use=()):
    paths = [folder / f"part {number}.lib" for number in range(len(texts))]
    for path, text in zip(paths, texts, strict=True):
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return Library.open(paths, dont_use)


@pytest.fixture
def planes(tmp_path):
    return opened(tmp_path, WHOLE)


def netlist_of(library, *cells):
    """A cell is its type, and the net at each pin."""
    instances = {
        str(number): {"type": name, "connections": {pin: [net] for pin, net in pins.items()}}
        for number, (name, pins) in enumerate(cells)
    }
    ports = {name: {"direction": "input", "bits": [net]} for name, net in (("clk", CLOCK), ("in", INPUT))}
    module = {"cells": instances, "ports": ports, "netnames": {"all": {"bits": list(range(2, 20))}}}
    return CellNetlist.read(module, library)


def spent(library, netlist, pattern):
    """Return the energy in the steady state, with this pattern at the input, round and round."""
    stimulus = np.where(np.resize(pattern, 17), HIGH, np.uint64(0))[:, None]
    history = np.array(list(simulate(netlist, len(stimulus), {"in": stimulus})))[8:]
    return energy(netlist, history, static_timing(netlist).slews, library.volts)


def test_an_idle_flip_flop_costs_one_entry_for_each_clock_edge_on_all_rails(planes):
    netlist = netlist_of(planes, ("DFF", {"CK": CLOCK, "D": INPUT, "Q": 4}))
    assert spent(planes, netlist, [1]) == pytest.approx((0, (10 + 20 + 1 + 2) * 1e-3, 70e-6))
    assert spent(planes, netlist, [0]) == pytest.approx((0, (4 + 6) * 1e-3, 50e-6))


@pytest.mark.parametrize(
    ("pins", "cycle_fj"), [({"A": INPUT, "B": "1"}, 3 + 5), ({"A": "1", "B": INPUT}, 6 + 10)]
)
def test_a_gate_costs_the_rise_or_the_fall_of_the_input_that_switched_it(planes, pins, cycle_fj):
    found = spent(planes, netlist_of(planes, ("NAND", pins | {"Y": 4})), [0, 1])
    assert found.internal_pj == pytest.approx(cycle_fj / 2 * 1e-3)
    assert found.switching_pj == pytest.approx(1e-3 * 2**2 / 2)


def test_a_register_chain_has_the_path_and_the_energy_of_its_tables(planes):
    netlist = netlist_of(
        planes,
        ("DFF", {"CK": CLOCK, "D": INPUT, "Q": 4}),
        ("INV", {"A": 4, "Y": 5}),
        ("DFF", {"CK": CLOCK, "D": 5, "Q": 6}),
    )
    q_rises = 40 + 2 * 1
    inverter_falls = 20 + 2 * 3 + 0.5 * (4 * 1)
    assert static_timing(netlist).critical_path_ns == pytest.approx((q_rises + inverter_falls + 30) * 1e-3)

    # Each D differs from its Q when the clock rises. When it falls, they are equal unless D has moved on.
    clock_fj = 4 + (6 + 6 + 6 + (20 + 2)) / 4
    flip_flop_fj = clock_fj + (7 + 9) / 2 + (11 + 13) / 2
    found = spent(planes, netlist, [0, 1])
    assert found.internal_pj == pytest.approx((2 * flip_flop_fj + (3 + 5) / 2) * 1e-3)
    assert found.switching_pj == pytest.approx((3 + 1 + 3) * 1e-3 * 2**2 / 2)


@pytest.mark.parametrize(
    ("held", "rise_pj", "fall_pj"), [(0, 0.0111549, 0.0111392), (1, 0.0116225, 0.0195316)]
)
def test_an_idle_flip_flop_of_sg13g2_costs_what_its_table_lists(shared, held, rise_pj, fall_pj):
    library = Library.open([shared / "sg13g2_typical.lib"])
    netlist = netlist_of(library, ("sg13g2_dfrbp_1", {"CLK": CLOCK, "D": INPUT, "RESET_B": "1", "Q": 4}))
    assert spent(library, netlist, [held]).internal_pj == pytest.approx(rise_pj + fall_pj, rel=0.02)


def test_asap7_opens_as_it_ships_and_an_inverter_costs_what_its_tables_list(shared):
    library = Library.open(sorted((shared / "asap7").iterdir()))
    assert (library.volts, library.nand2_area) == (0.63, 0.05832)
    assert [name[:3] for name in library.left_out] == ["HB1", "HB2", "HB3", "HB4"]
    inverter = "INVx1_ASAP7_75t_R"
    netlist = netlist_of(library, (inverter, {"A": INPUT, "Y": 4}))
    cycle_fj = 0.0958784 - 0.0143689 - 0.0169268 + 0.0983174  # both edges on both rails
    found = spent(library, netlist, [0, 1])
    assert found.internal_pj == pytest.approx(cycle_fj / 2 * 1e-3, rel=0.05)
    assert found.switching_pj == pytest.approx(0.5784e-3 * 0.63**2 / 2, rel=1e-3)


def test_files_with_templates_of_one_name_and_gzip_make_one_library(planes, tmp_path):
    other_axes = HEADER.replace('"0, 1"', '"0, 2"')
    parts = opened(tmp_path, gzip.compress(f"{HEADER}{FLIP_FLOP}}}".encode()), f"{other_axes}{GATES}}}")
    assert parts.cell("DFF").arcs[0].delay(0, 1e-3) == pytest.approx(0.042)
    assert parts.cell("INV").arcs[0].delay(0, 1e-3) == pytest.approx(0.011)


@pytest.mark.parametrize("ending", ["\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_line_endings_and_encodings_change_nothing(planes, tmp_path, ending, encoding):
    text = "// a comment\n" + WHOLE.replace("values (", "values ( \\\n")
    assert opened(tmp_path, text.replace("\n", ending).encode(encoding)).text == planes.text


def test_the_tools_get_no_wire_load_and_no_special_cell(tmp_path, caplog):
    special = ["sky130_fd_sc_hd__lpflow_isobufsrc_1", "sky130_fd_sc_hd__dlygate4sd1_1", "DEL1D1", "LVLHLD1"]
    cells = "".join(gate(name, "A") for name in [*special, "MODEL_BUF", "WEAK1"])
    cells += gate("CLAMP", "A", more="is_isolation_cell : true;")
    library = opened(tmp_path, f"{HEADER}{GATES}{FLIP_FLOP}{cells}}}", dont_use=["WEAK?", "WEAK"])
    assert library.left_out == tuple(sorted([*special, "CLAMP", "WEAK1"]))
    assert re.findall(r"cell \((\w+)", library.text_for_tools) == ["INV", "BUF", "NAND", "DFF", "MODEL_BUF"]
    assert "wire_load" not in library.text_for_tools
    assert "--dont-use WEAK matches no cell" in caplog.text


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        ([f"{HEADER}{GATES}}}"], "no flip-flop.*repeat --liberty"),
        ([WHOLE, WHOLE], "INV is in .*part 1.lib and in another"),
        ([WHOLE, HEADER.replace("voltage : 2", "voltage : 1") + "}"], "different units or voltages"),
        ([WHOLE[:-200]], "part 0.lib"),
        ([gzip.compress(WHOLE.encode())[:-20]], "compression is damaged"),
    ],
)
def test_a_library_that_cannot_be_used_is_refused_with_the_cause(tmp_path, texts, cause):
    with pytest.raises(FxdspError, match=cause):
        opened(tmp_path, *texts)


@settings(max_examples=300)
@given(
    st.integers(0, len(WHOLE)), st.integers(0, 30), st.sampled_from(["", '"', "(", ")", "{", "}", "x", "nan"])
)
def test_an_altered_library_gives_figures_or_a_refusal(tmp_path_factory, start, cut, inserted):
    try:
        library = opened(tmp_path_factory.getbasetemp(), WHOLE[:start] + inserted + WHOLE[start + cut :])
        cells = [library.cell(group.name) for group in library.group.all("cell")]
    except FxdspError as error:
        refusal = str(error)
    else:
        assert all(np.isfinite(cell.area) for cell in cells)
        return
    assert "part 0.lib" in refusal


@pytest.mark.parametrize(
    ("text", "twin"),
    [
        ("A B + C", lambda a, b, c: a & b | c),
        ("A ^ B * C", lambda a, b, c: (a ^ b) & c),
        ("!A&B | C'", lambda a, b, c: ~a & b | ~c),
        ("(A+B)' !C + 0", lambda a, b, c: ~(a | b) & ~c),
    ],
)
def test_a_function_has_libertys_precedence(text, twin):
    inputs = dict(zip("ABC", map(np.uint64, (0b10101010, 0b11001100, 0b11110000)), strict=True))
    assert function_of(text, set(inputs))(inputs) == twin(*inputs.values())
