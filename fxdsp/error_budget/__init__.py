"""The error budget: where a trained chain's error comes from.

The error ŝ − s is known for every symbol. Each cause has an estimator, which fits the waveform that this
cause would add, and the fit counts if taking it away lowers the error by more than chance would.

    account      the steps below, in their order
    selection    which data is examined
    excerpt      its error, at the symbols and at the chain's input
    estimators   their list. The work is in tones, echo, clipping, drift, imbalance, response, rolloff, kerr.
    separation   runs the estimators in turn, each on what the others leave
    attribution  from their findings to each cause's part of the whole error
    expected     what the stated link must have: amplifier noise, the lasers and the neighbours
    rest         whether what is left is white noise
    ledger       the shares and the warnings, in the words of `causes`

Unless a name gives a unit, times are in symbols and frequencies in cycles a symbol. The import removes tones
and echoes with the same estimators.
"""
