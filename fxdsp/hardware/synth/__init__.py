"""Area, clock and energy, from Yosys, nextpnr and OpenSTA."""
