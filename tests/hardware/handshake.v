// A step's handshake, as its template wires it: a stalled pipeline into the output register.
// Beats are numbered as they enter, and must leave in that order, none missing and none twice.
module handshake (input wire clk, input wire rst, input wire in_valid, input wire out_ready, output wire ok);

reg  [2:0] entered, left;
reg        started = 0, stalled;
wire [2:0] inner, out_data;
wire       inner_valid, enable, out_valid;

fxdsp_delay_line #(.WIDTH(4), .DEPTH(2)) pipeline (
    .clk(clk), .rst(rst), .enable(enable), .in({in_valid, entered}), .out({inner_valid, inner})
);
fxdsp_skid_buffer #(.WIDTH(3)) output_register (
    .clk(clk), .rst(rst), .in_data(inner), .in_valid(inner_valid), .in_ready(enable),
    .out_data(out_data), .out_valid(out_valid), .out_ready(out_ready)
);

always @(posedge clk) begin
    started <= started || rst;
    entered <= rst ? 0 : entered + (in_valid && enable);
    left    <= rst ? 0 : left + (out_valid && out_ready);
    stalled <= !rst && out_valid && !out_ready;
end

// The test exposes these inner registers. Induction needs to know what each of them holds.
(* keep *) wire [7:0] stages;
(* keep *) wire [2:0] spare_data;
(* keep *) wire       spare_valid;

wire [2:0] second = left + out_valid;
wire [2:0] third  = second + spare_valid;
wire [2:0] fourth = third + stages[3];
wire [2:0] fifth  = fourth + stages[7];

assign ok = !started || (
    (!out_valid || out_data == left)            // in order
    && fifth == entered                         // every beat that entered has left or is inside
    && (!stalled || out_valid)                  // an offer is not withdrawn
    && (!spare_valid || (spare_data == second && out_valid && !enable))
    && (!stages[3] || stages[2:0] == third)
    && (!stages[7] || stages[6:4] == fourth)
);

endmodule
