"""Building a low-pass into filters that were trained behind an ideal one.

They saw nothing beyond its edge, so their gain there is arbitrary, and often tens of decibels. A finite
filter needs a transition band. Beyond the edge that lets noise into their gain, and inside it takes from the
signal. So Kaiser filters of several widths and places are tried on training data.
"""

import logging
from dataclasses import replace
from itertools import product

import numpy as np
import scipy.fft
import scipy.signal

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import head
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Chain, interleaved
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import Config
from fxdsp.support.arrays import FloatArray

_FREQUENCIES = np.linspace(0, 0.5, 1001)
_TRANSITIONS = (0.12, 0.08, 0.05, 0.03, 0.02, 0.013, 0.008)
"""Like all frequencies here, in cycles a sample."""
_SHARES_INSIDE = (0.0, 0.25, 0.5, 0.75, 1.0)
"""How much of the transition band lies below the edge."""
_HARMLESS_GAIN_DB = 3.0
_STOP_BAND_MARGIN_DB = 15.0
"""The low-pass attenuates this much more than the filters amplify."""
_LEAST_STOP_BAND_DB = 55.0
_AS_GOOD_DB = 0.05
_NOTABLE_DB = 0.3
_SYMBOLS = 2**13

log = logging.getLogger(__name__)


def with_low_pass(chain: Chain, edge: float, config: Config, training: Capture) -> Chain:
    """Return the chain with the shortest low-pass in its first filter that does as well as the ideal one."""
    gain_db = _gain_beyond_db(chain, edge)
    if gain_db <= _HARMLESS_GAIN_DB:
        return chain
    data = head(training, _SYMBOLS)
    meter = Meter.of(config, data)

    def esnr_db(trial: Chain, capture: Capture = data) -> float:
        out = run_chain(trial, capture)
        return meter.esnr_db(out * meter.gain(out, data.tx), data.tx) if np.isfinite(out).all() else 0.0

    passed = abs(scipy.fft.fftfreq(data.rx.shape[-1])) <= edge
    ideal_db = esnr_db(chain, replace(data, rx=scipy.fft.ifft(scipy.fft.fft(data.rx) * passed)))
    stop_band_db = max(gain_db + _STOP_BAND_MARGIN_DB, _LEAST_STOP_BAND_DB)
    best = chain
    best_db = esnr_db(chain)
    for transition, share in product(_TRANSITIONS, _SHARES_INSIDE):
        if not share and best_db > ideal_db - _AS_GOOD_DB:  # a narrower transition is not needed
            break
        cutoff = edge + (0.5 - share) * transition
        if 0 < cutoff < 0.5:
            trial = _behind(_kaiser(cutoff, transition, stop_band_db), chain)
            trial_db = esnr_db(trial)
            if trial_db > best_db:
                best = trial
                best_db = trial_db
    if best is not chain:
        taps = best.blocks[0].length
        log.info("The filters rely on the INI file's low-pass. With it, the first has %d taps.", taps)
    if ideal_db - best_db > _NOTABLE_DB:
        log.warning(
            "The filters amplify by %.0f dB beyond the INI file's low-pass, and rely on its ideal edge. With "
            "a finite one they lose %.1f dB. Train them with a wider low-pass, or limit their gain out of "
            "band.",
            gain_db,
            ideal_db - best_db,
        )
    return best


def _gain_beyond_db(chain: Chain, edge: float) -> float:
    """Return the highest gain beyond the edge that the cascade reaches after any of its filters."""
    filters = [block.taps[0, 0] for block in chain.blocks if not block.traits.nonlinear]
    responses = [scipy.signal.freqz(taps, worN=_FREQUENCIES, fs=1)[1] for taps in filters]
    gain_db = np.cumsum(20 * np.log10(np.maximum(np.abs(responses), 1e-9)), axis=0).max(0)
    return float(np.where(edge < _FREQUENCIES, gain_db - gain_db[0], 0).max())


def _kaiser(cutoff: float, transition: float, stop_band_db: float) -> FloatArray:
    length, beta = scipy.signal.kaiserord(stop_band_db, 2 * transition)
    return scipy.signal.firwin(length | 1, cutoff, window=("kaiser", beta), fs=1)


def _behind(low_pass: FloatArray, chain: Chain) -> Chain:
    taps = np.convolve(chain.blocks[0].taps[0, 0], low_pass)
    first = replace(chain.blocks[0], values=interleaved(taps[len(taps) // 2 :]))
    return replace(chain, blocks=(first, *chain.blocks[1:]))
