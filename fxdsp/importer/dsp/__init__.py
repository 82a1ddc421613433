"""The offline, data-aided DSP that turns four oscilloscope channels into a capture.

`align` runs the estimators in this order:

    levels               clipped samples, and a dark start or end
    channel_search       which channel of a wider recording carries the symbols
    frame_sync           where the sent pattern lies, and the coarse chromatic dispersion (CD)
    blind_sync           the same from decisions, if the sent symbols are unknown
    cfo_estimation       the carrier frequency offset (CFO)
    channel_order        which channels are the I and Q of each polarization
    iq_imbalance         I/Q gain imbalance, quadrature error, skew and DC
    timing_recovery      the sampling phase, and the sampling clock offset
    pattern_extent       the part of the recording that follows the pattern without a break
    interference         tones, the offsets of interleaved converters, and echoes
    checks               a linear equalizer, which must recover both polarizations

Each estimate goes into a `front_end.FrontEnd`, which applies them all to the recorded samples. The fine
estimates are read from one least-squares fit, in `response_estimation`.

A channel is one real input of the oscilloscope, and a field is the complex signal of both polarizations.
Unless a name gives a unit, times are in symbols, angular frequencies in radians a symbol, and the dispersion
β₂·L in symbols². A `part` is a range of symbol numbers. Thresholds without a stated reason are empirical.
"""
