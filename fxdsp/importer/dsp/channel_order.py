"""Finding which recorded channels are the I and Q of one polarization, with Q's polarity and coarse skew.

Each channel's response to the sent symbols is estimated alone, and scaled to unit power. For a Q that is τ
late, H_Q(ω) = −j·H_I(ω)·exp(−j(ω + cfo)τ), while the responses of x and y are orthogonal. So

    R_iq(τ) = Σ_ω H_i*(ω) · H_q(ω) · exp(j(ω + cfo)τ)

peaks at −j for an I and its Q, at +j if one of them is inverted, and stays small for any other pair.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fxdsp.importer.dsp.front_end import ChannelErrors, FrontEnd
from fxdsp.importer.dsp.response_estimation import OMEGA, estimate_response
from fxdsp.importer.patterns import MOST_LAGS, Sent
from fxdsp.support.arrays import FloatArray
from fxdsp.support.errors import FxdspError

PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
"""The three ways to pair four channels. An exchange within a pair is only an inversion and a rotation."""
_TRIAL_SKEWS = np.arange(-MOST_LAGS, MOST_LAGS, 1 / 32)
_LEAST_POWER_SHARE = 0.1
"""Of the strongest channel's signal power."""
_LEAST_QUADRATURE = 0.6
"""Of |Im R| at its peak, which is 1 for a perfect pair."""


def with_channel_order(front_end: FrontEnd, sent: Sent, part: range, names: Sequence[str]) -> FrontEnd:
    """Return the front end with the channels' order, and their coarse gains and skews."""
    channels = front_end.compensated_channels(part)
    # A real channel holds the signal's mirror image too, so the conjugate symbols are fitted as well.
    response = estimate_response(channels, sent, part, extra_regressors=np.conjugate)
    powers = response.powers().sum(1)
    _require_signal(powers, names)

    unit = response.spectrum / np.sqrt(powers)[:, None, None]
    cross_spectra = np.einsum("ijf,qjf->iqf", unit.conj(), unit)
    correlations = cross_spectra @ np.exp(
        1j * np.outer(OMEGA + front_end.cfo + front_end.centre, _TRIAL_SKEWS)
    )
    best_trials = abs(correlations).argmax(-1)
    quadrature = np.take_along_axis(correlations, best_trials[..., None], -1)[..., 0].imag
    order = max(PAIRINGS, key=lambda rows: abs(quadrature[rows[0::2], rows[1::2]]).sum())
    i_rows = list(order[0::2])
    q_rows = list(order[1::2])
    if abs(quadrature[i_rows, q_rows]).min() < _LEAST_QUADRATURE:
        raise FxdspError(
            f"{', '.join(names)} are not the I and Q of two polarizations, in any order. Likely causes: a "
            "channel that is given twice; channels from different acquisitions; or a skew of over 8 symbols."
        )

    polarities = np.column_stack([np.ones(2), -np.sign(quadrature[i_rows, q_rows])]).ravel()
    gains = polarities * np.sqrt(powers / powers.mean())[list(order)]
    # I and Q each take half of their skew, and `step` samples are half a symbol.
    skews = np.outer(_TRIAL_SKEWS[best_trials[i_rows, q_rows]], [-1, 1]).ravel() * front_end.step
    return replace(front_end, errors=ChannelErrors(order, gains, skews))


def _require_signal(powers: FloatArray, names: Sequence[str]) -> None:
    least = _LEAST_POWER_SHARE * powers.max()
    dead = [name for name, power in zip(names, powers, strict=True) if power < least]
    if dead:
        raise FxdspError(
            f"There is little or none of the signal in {' and '.join(dead)}. Check the cables and the choice "
            "of channels. A receiver for one polarization is not enough: fxdsp needs I and Q of both."
        )
