"""The error budget: where a trained chain's error comes from.

The error ŝ − s is known for every symbol. Each cause has an estimator, which fits the waveform that this
cause would add, and the fit counts if taking it away lowers the error by more than chance would.

    account      the whole budget, and its warnings
    selection    which data is examined
    excerpt      its error, at the symbols and at the chain's input
    separation   runs the estimators in turn, each on what the others leave
    estimators   their list; tones, echo, clipping, drift, imbalance, response, rolloff and kerr do the work
    causes       the words for each cause
    expected     what the stated link must have: amplifier noise, the lasers and the neighbours
    rest         whether what is left is white noise

Unless a name gives a unit, times are in symbols and frequencies in cycles a symbol. The import removes tones
and echoes with the same estimators.
"""
