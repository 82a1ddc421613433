// A design of your own around the export: four converters in, equalized samples out, two samples a clock.
`timescale 1ns / 1ps

module my_receiver (
    input  wire        clk,
    input  wire        rst,
    input  wire        adc_valid,
    input  wire [19:0] adc_xi, adc_xq, adc_yi, adc_yq,  // two 10-bit samples each, the older one lowest
    output wire        out_valid,
    output wire [79:0] out_samples                      // {yq, yi, xq, xi} of the newer, then of the older
);

wire [39:0] older = {adc_yq[9:0],   adc_yi[9:0],   adc_xq[9:0],   adc_xi[9:0]};
wire [39:0] newer = {adc_yq[19:10], adc_yi[19:10], adc_xq[19:10], adc_xi[19:10]};

rx_top chain (
    .clk(clk), .rst(rst),
    .s_axis_tdata({newer, older}), .s_axis_tvalid(adc_valid), .s_axis_tlast(1'b0),
    .m_axis_tdata(out_samples), .m_axis_tvalid(out_valid), .m_axis_tlast()
);

endmodule
