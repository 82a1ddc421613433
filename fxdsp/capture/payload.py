"""Telling the payload among sent symbols from the pilots, which need not lie on its constellation."""

import numpy as np

from fxdsp.capture.constellation import qam, recognize
from fxdsp.capture.frame import Frame
from fxdsp.config.schema import Config
from fxdsp.config.signal import qam_order
from fxdsp.support.arrays import BoolArray, ComplexArray

_ON_POINT = 0.04
"""With the points 2 apart."""
_LEAST_PAYLOAD_SHARE = 0.5
_TRIED_VALUES = 16


def payload_mask(sent: ComplexArray, config: Config) -> BoolArray:
    """Return which of the sent symbols, (blocks, 2, n), are payload.

    Those are all but the frame's known ones. If the rest is of no standard shape but mostly the stated QAM,
    what lies off that QAM's points counts as pilots too.
    """
    frame = Frame.of(config)
    is_payload = ~frame.as_in(sent).known_in(sent) if frame else np.ones(sent.shape, bool)
    order = qam_order(config.signal.modulation)
    found = recognize(sent[is_payload]) if order and is_payload.any() else None
    if order and found and not found.constellation.name:
        constellation, labels = found
        is_payload[is_payload] = _on_qam(constellation.points, np.bincount(labels), order)[labels]
    return is_payload


def _on_qam(values: ComplexArray, counts: np.ndarray, order: int) -> BoolArray:
    """Return which values lie on this QAM, at the scale that suits most. If none suits, all of them."""
    points = qam(order)
    innermost = points[abs(points).argmin()]
    best = np.ones(len(values), bool)
    best_share = _LEAST_PAYLOAD_SHARE
    for value in sorted(values[values != 0], key=abs)[:_TRIED_VALUES]:
        is_on = abs(values[:, None] * innermost / value - points).min(1) < _ON_POINT
        share = counts[is_on].sum() / counts.sum()
        if share > best_share and is_on.sum() > order // 2:
            best = is_on
            best_share = share
    return best
