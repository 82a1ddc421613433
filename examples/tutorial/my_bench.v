// Plays the export's link samples into my_receiver, and compares its output with the integer model's.
`timescale 1ns / 1ps

module my_bench;

reg         clk = 0, rst = 1, valid = 0;
reg  [79:0] beat = 0, next, expected;
wire [79:0] out;
wire        out_valid;
integer     inputs, outputs, sent = 0, compared = 0, wrong = 0;

my_receiver receiver (
    .clk(clk), .rst(rst), .adc_valid(valid),
    .adc_xi({beat[49:40], beat[9:0]}),   .adc_xq({beat[59:50], beat[19:10]}),
    .adc_yi({beat[69:60], beat[29:20]}), .adc_yq({beat[79:70], beat[39:30]}),
    .out_valid(out_valid), .out_samples(out)
);

always #1 clk = !clk;

initial begin
    inputs  = $fopen("sim/vectors/link_in.hex", "r");
    outputs = $fopen("sim/vectors/link_out.hex", "r");
    @(posedge clk) rst <= 0;
    while (sent < 200 && $fscanf(inputs, "%h", next) == 1) begin
        @(posedge clk) {valid, beat} <= {1'b1, next};
        sent = sent + 1;
    end
    @(posedge clk) valid <= 0;
    wait (compared == sent) $display("%0d beats compared, %0d wrong", compared, wrong);
    $finish;
end

always @(posedge clk) if (out_valid && !rst) begin
    if ($fscanf(outputs, "%h", expected) != 1 || out !== expected) wrong = wrong + 1;
    compared = compared + 1;
end

endmodule
