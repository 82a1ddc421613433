// Runs an export's driver against its Verilog at one lane, while the samples of in.hex flow round and round.
#include <fstream>
#include <iostream>
#include <vector>

#include "Vtop.h"
#include "receiver.h"

double sc_time_stamp() { return 0; }

static Vtop *top;
static std::vector<uint64_t> samples;
static std::vector<int> outputs;  // each symbol's xi
static size_t sent;
static fxdsp_snapshot snapshot;

static void tick()
{
    top->s_axis_tdata = samples[sent % samples.size()];
    top->clk = 0;
    top->eval();
    if (!top->rst) {
        sent += top->s_axis_tready;
        if (top->m_axis_tvalid) outputs.push_back(int16_t(top->m_axis_tdata << 4) >> 4);
    }
    const bool address = top->s_axil_awready, data = top->s_axil_wready, read = top->s_axil_arready;
    top->clk = 1;
    top->eval();
    top->s_axil_awvalid &= !address;
    top->s_axil_wvalid &= !data;
    top->s_axil_arvalid &= !read;
}

static uint32_t get(void *, uint32_t address)
{
    top->s_axil_araddr = address;
    top->s_axil_arvalid = 1;
    do tick(); while (!top->s_axil_rvalid);
    if (top->s_axil_rresp) exit(1);
    const uint32_t value = top->s_axil_rdata;
    tick();
    return value;
}

static void put(void *, uint32_t address, uint32_t value)
{
    top->s_axil_awaddr = address;
    top->s_axil_wdata = value;
    top->s_axil_awvalid = top->s_axil_wvalid = 1;
    do tick(); while (!top->s_axil_bvalid);
    tick();
}

template <typename Number> static void line(const Number *values, size_t count)
{
    for (size_t k = 0; k < count; k++) std::cout << values[k] << ' ';
    std::cout << std::endl;
}

int main()
{
    std::ifstream file("in.hex");
    for (uint64_t beat; file >> std::hex >> beat;) samples.push_back(beat);
    top = new Vtop;
    top->s_axis_tvalid = top->m_axis_tready = top->s_axil_bready = top->s_axil_rready = top->rst = 1;
    top->s_axil_wstrb = 15;
    tick();
    top->rst = 0;

    const fxdsp_bus bus = {get, put, nullptr, 100000};
    std::cout << fxdsp_take_snapshot(&bus, &snapshot) << std::endl;
    while (sent < 24000) tick();
    fxdsp_state state;
    if (fxdsp_read_state(&bus, &state) || fxdsp_take_snapshot(&bus, &snapshot)) return 1;
    std::cout << state.locked << ' ' << state.gain << ' ' << state.snr_x << '\n' << get(nullptr, FXDSP_RX_SNAPSHOT_BEAT) << '\n';
    line(snapshot.samples, snapshot.sample_count);
    line(snapshot.decisions, snapshot.symbols);
    line(snapshot.taps, FXDSP_RX_TAP_COUNT);

    size_t count;
    std::cin >> count;
    std::vector<fxdsp_write> writes(count);
    for (auto &own : writes) std::cin >> own.address >> own.value;
    if (fxdsp_commit(&bus, writes.data(), count, 200)) return 1;
    const uint32_t beat = get(nullptr, FXDSP_RX_COMMIT_BEAT);
    while (2 * outputs.size() < beat + 2400) tick();
    std::cout << beat << ' ' << outputs.size() << '\n';
    line(&outputs[outputs.size() - 1200], 1200);
    std::cout << fxdsp_commit(&bus, nullptr, 0, 2) << std::endl;
    const fxdsp_write to_nowhere = {FXDSP_RX_CONTROL - 4, 0};
    std::cout << fxdsp_commit(&bus, &to_nowhere, 1, 200) << std::endl;
}
