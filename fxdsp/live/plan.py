"""Designing the front end and back end for a chain: their filters, thresholds and loop gains."""

import logging
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from fxdsp.capture.capture import Capture
from fxdsp.capture.constellation import qam, recognize
from fxdsp.capture.dataset import head
from fxdsp.capture.meter import Meter, edge_symbols
from fxdsp.capture.pulse import root_raised_cosine
from fxdsp.chain.model import Model
from fxdsp.config.schema import Config
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import run_fixed
from fxdsp.fixed.follow import float_chain
from fxdsp.live import design as d
from fxdsp.live.design import Gears, LiveDesign, Settings
from fxdsp.live.steering import program, steering_gains, steering_weights
from fxdsp.support.arrays import ComplexArray, FloatArray, IntArray, rms
from fxdsp.support.errors import FxdspError

_ORDERS = (4, 16, 32, 64, 256)
_MOST_KURTOSIS, _PHASE_VARIANCE, _USUAL_LASER_KHZ = 1.45, 0.075, 100
_LEVEL_SYMBOLS, _AVERAGE_SYMBOLS, _SNAPSHOT_SYMBOLS, _PROBE_SYMBOLS = 1024, 384, 8192, 2**13
_LOCK_SHARE, _LOSE_SHARE = 0.72, 0.86
"""The thresholds of the error, as shares of the least that a signal without lock gives."""
_NOISE_MISS = 0.6
"""What mere noise misses the points by, once the equalizer has found its best gain."""
_SPARE = 1
_EQUALIZER_WORDS, _PHASE_WORDS = 16, 8.5
"""The delay round each loop."""
_LONGEST_REACH, _PULSE_MARGIN_DB, _WHITENING_FLOOR = 96, 23.0, 0.1
_LEAK_SHIFT = 16
"""With the locked gear added, a leak of a thousandth of the equalizer's step."""
_RADIAN = 2**d.PHASE_BITS / (2 * math.pi)

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Alphabet:
    """The points as odd whole numbers, how likely each is, and what 1 is at the scale of tx."""

    points: ComplexArray
    shares: FloatArray
    factor: complex

    @classmethod
    def of(cls, sent: ComplexArray) -> "_Alphabet":
        found = recognize(sent)
        if found is None:
            raise FxdspError(
                "--receiver makes decisions, and the model's symbols are Gaussian, with no points to decide "
                'between. Train with QAM, such as signal.modulation = "16qam", or leave out --receiver.'
            )
        own = found[0]
        if not own.name or len(own.points) not in _ORDERS:
            raise FxdspError(
                f"--receiver decides on QPSK and on 16-, 32-, 64- and 256-QAM, and the model's symbols are "
                f"{own.name or 'of no standard shape'}. Leave out --receiver."
            )
        points = qam(len(own.points))
        return cls(points, own.probabilities, complex(own.points[0] / points[0]))

    @property
    def side(self) -> int:
        return 1 << self.highest.bit_length()

    @property
    def highest(self) -> int:
        return round(self.points.real.max())

    @property
    def unit(self) -> int:
        return d.REACH // self.side

    def moment(self, order: int) -> float:
        return float(self.shares @ abs(self.points) ** order)

    @property
    def corner_powers(self) -> tuple[float, float]:
        """The powers between which a symbol counts as a corner: at least the top sixth.

        A cross has no corners, so there it is the ring of 3 + 3j.
        """
        if self.highest + 1 < self.side:
            return 14.0, 22.0
        powers = np.round(abs(self.points) ** 2)
        ring = max(power for power in powers if self.shares[powers >= power].sum() >= 1 / 6)
        return float(ring + powers[powers < ring].max(initial=-ring)) / 2, math.inf

    @property
    def outer(self) -> FloatArray:
        """The shares of the corners, and 0 for all other points."""
        (low, high), powers = self.corner_powers, abs(self.points) ** 2
        return self.shares * ((low < powers) & (powers < high))

    @cached_property
    def lock_error(self) -> float:
        """The mean squared miss below which the lock is real.

        Without one the constellation spins, or rests at a wrong angle, at whichever gain misses least.
        """
        angles, gains = np.linspace(0, np.pi / 4, 46), np.linspace(0.7, 1.3, 25)
        turned = self.points * (gains[:, None] * np.exp(1j * angles))[..., None]
        parts = np.array([turned.real, turned.imag])
        misses = ((parts - np.clip(2 * np.floor(parts / 2) + 1, -self.highest, self.highest)) ** 2).sum(
            0
        ) @ self.shares
        best = misses.min(0)
        beyond = np.flatnonzero(np.diff(best) < 0)
        resting = best[beyond[0] :].min() if len(beyond) else math.inf
        return float(min(_LOCK_SHARE * min(misses.mean(1).min(), _NOISE_MISS), 0.9 * resting))


def design_receiver(
    model: Model, chain: FixedChain, lanes: int, capacity: int, steer: bool = False
) -> LiveDesign:
    """Return the receiver around `chain`, which holds up to `capacity` beats. Only training data is used."""
    if chain.input.bits > d.LONGEST_INPUT_BITS:
        raise FxdspError(
            f"--receiver takes samples of up to {d.LONGEST_INPUT_BITS} bits, and this design has "
            f"{chain.input.bits}. Use fewer signal bits."
        )
    if any(block.traits.components for block in chain.blocks):
        log.warning(
            "The model's I/Q filter lies behind the receiver's frequency removal, so it cannot do its job. "
            "Train with model.iq_taps = 0, and correct the converters' skews and gains in front of it."
        )
    config, alphabet = model.config, _Alphabet.of(model.calibration.tx)
    _warn_of_limits(alphabet, model.esnr_db)
    _tell_of_lasers(alphabet, lanes, config)
    probe = head(model.calibration, max(_PROBE_SYMBOLS, 8 * edge_symbols(config)))
    beats, unit = 1 + lanes % 2, alphabet.unit
    symbols, epoch = lanes * beats // 2, capacity + 2 - capacity % 2
    size, phase = _output_of(chain, probe, config)
    pulse = matched_filter(config.signal.rolloff, model.esnr_db) * unit * math.sqrt(alphabet.moment(2)) / size
    shift = math.floor(math.log2((2**11 - 1) / pulse[0]))
    memory = chain.delay // 2 + len(pulse) + 2 * d.back_words(_SPARE) * symbols
    average_shift = max(round(math.log2(_AVERAGE_SYMBOLS / symbols)), 2)
    error_counts = unit**2 * symbols * 2**average_shift
    level_beats = 2 ** max(round(math.log2(2 * _LEVEL_SYMBOLS / lanes)), 5)
    counts = rms(model.calibration.rx) / math.sqrt(2) * chain.input_scale / chain.input.lsb
    # Dropping low bits adds a third of a count squared.
    square = (counts * 2.0 ** (min(7, chain.input.bits + d.GUARD_BITS) - chain.input.bits)) ** 2 + 1 / 3
    taps = min(5 + 2 * math.ceil(4 * config.link.mean_dgd_ps * config.signal.symbol_rate_thz + 1e-3), 31)
    stages = _stages(alphabet, symbols, 2 * epoch // beats, memory // symbols, 2**average_shift)
    steering: tuple[int, ...] = ()
    if steer:
        settling = 2 ** (stages[-1].equalizer + 5) / symbols
        steering = steering_gains(len(program(taps, _SPARE).steps), 2.5 * epoch / beats + settling)
        steering += steering_weights(float_chain(chain), model.calibration_blocks(), taps)
    spread = config.spread_symbols(config.link.total_beta2_ps2)
    return LiveDesign(
        chain=chain,
        lanes=lanes,
        side=alphabet.side,
        unused=(alphabet.side - 1 - alphabet.highest) // 2,
        tx_per_count=(alphabet.factor.real / unit, alphabet.factor.imag / unit),
        symbol_rate_gbaud=config.signal.symbol_rate_gbaud,
        power=alphabet.moment(2),
        trained_esnr_db=model.esnr_db,
        rolloff=config.signal.rolloff,
        edge=edge_symbols(config),
        matched=tuple(np.round(pulse * 2**shift).astype(int).tolist()),
        matched_shift=shift,
        whitening=tuple(map(tuple, whitening(taps, config.signal.rolloff).tolist())),
        modulus=round(alphabet.moment(4) / alphabet.moment(2) * unit**2) >> d.POWER_SHIFT,
        outer_power=round(alphabet.corner_powers[0] * unit**2) >> d.POWER_SHIFT,
        corner_limit=round(min(alphabet.corner_powers[1] * unit**2 / 2**d.POWER_SHIFT, 2**d.WIDTH - 1)),
        fine_gain=round(2 ** (d.FRACTION + d.FINE_SHIFT) / (4 * d.NEIGHBOURS * unit * alphabet.moment(2))),
        first_phase=round((phase + np.angle(alphabet.factor)) * _RADIAN) % 2**d.PHASE_BITS,
        epoch=epoch,
        # Dispersion turns an offset into a delay, and `far` gives a tenth of a symbol.
        far=round(2 ** (d.PHASE_BITS - 1) * 0.1 / max(spread, 25)),
        slew=round(0.002 * _RADIAN / (2 * memory)),
        average_shift=average_shift,
        leak_shift=_LEAK_SHIFT + stages[-1].equalizer - (symbols - 1).bit_length(),
        dithers=True,
        spare=_SPARE,
        snapshot_words=math.ceil(max(_SNAPSHOT_SYMBOLS, 24 * edge_symbols(config)) / symbols),
        settings=Settings(
            level_beats=level_beats + d.settling_beats(_SPARE) - 1,
            level_scale=round(2 ** (d.LEVEL_FRACTION + d.LEVEL_SHIFT) / (4 * lanes * level_beats * square)),
            level_gear=4 + (model.esnr_db > 30),
            lock_below=round(alphabet.lock_error * error_counts),
            lose_above=round(alphabet.lock_error * error_counts * _LOSE_SHARE / _LOCK_SHARE),
            stages=stages,
            steering=steering,
        ),
    )


def _warn_of_limits(alphabet: _Alphabet, esnr_db: float) -> None:
    needed_db = 10 * math.log10(alphabet.moment(2) / (alphabet.lock_error))
    if esnr_db < needed_db:
        log.warning(
            "The receiver needs about %.1f dB to lock on this constellation, and the model has %.1f dB.",
            needed_db,
            esnr_db,
        )
    if alphabet.moment(4) / alphabet.moment(2) ** 2 > _MOST_KURTOSIS:
        log.warning(
            "These symbols are shaped so nearly Gaussian that the receiver's blind search may never succeed. "
            "It still locks on a fibre that is as in training, with no frequency offset."
        )


def _carrier_gain(symbols: int) -> float:
    return float(min(2**-6.5, 0.5 / (symbols * _PHASE_WORDS)))


def _tell_of_lasers(alphabet: _Alphabet, lanes: int, config: Config) -> None:
    """The phase walks on while a correction is under way, and must not take a corner off its point."""
    symbols = lanes * (1 + lanes % 2) // 2
    lag = symbols * _PHASE_WORDS + 1 / (2 * _carrier_gain(symbols))
    khz = 1e6 * config.signal.symbol_rate_gbaud * _PHASE_VARIANCE / (4 * math.pi * lag * alphabet.highest**2)
    if config.transceiver.linewidth_khz > khz:
        log.warning(
            "At %d lane(s) the carrier's loop holds lasers of up to about %.0f kHz, and these have %g kHz.",
            lanes,
            khz,
            config.transceiver.linewidth_khz,
        )
    elif khz < _USUAL_LASER_KHZ:
        log.info("At %d lane(s) the carrier's loop holds lasers of up to about %.0f kHz.", lanes, khz)


def matched_filter(rolloff: float, esnr_db: float) -> FloatArray:
    """Return the shortest filter, centre outwards, that costs about 0.02 dB at this eSNR.

    It is fitted by least squares, with a weight on its distance from the pulse, so it beats a cut pulse.
    """
    pulse = np.fft.ifft(root_raised_cosine(2048, 2, rolloff)).real
    noise = math.sqrt(2 * 10 ** (-esnr_db / 10))
    wanted = np.eye(1, 2048)[0]
    for reach in range(4, _LONGEST_REACH + 1, 2):
        basis = np.zeros((reach + 1, len(pulse)))
        basis[np.arange(reach + 1), np.arange(reach + 1)] = basis[
            np.arange(reach + 1), -np.arange(reach + 1)
        ] = 1
        responses = 2 * np.fft.ifft(np.fft.fft(basis) * np.fft.fft(pulse)).real[:, ::2]
        rows, target = np.hstack([responses, noise * basis]).T, np.append(wanted, noise * pulse)
        taps = np.linalg.lstsq(rows, target)[0]
        if ((rows @ taps - target) ** 2).sum() < 10 ** (-(esnr_db + _PULSE_MARGIN_DB) / 10):
            break
    return taps


def whitening(taps: int, rolloff: float) -> IntArray:
    """Return nearly the inverse of the taps' correlation, which turns the gradient into a Newton step.

    Without it, what the taps do at the band's edges settles hundreds of times more slowly than the rest, and
    a sampling clock half a symbol off costs a decibel for microseconds.
    """
    correlation = 2 * np.fft.ifft(root_raised_cosine(2048, 2, rolloff) ** 4).real[:taps]
    inverse = np.linalg.inv(scipy.linalg.toeplitz(correlation) + _WHITENING_FLOOR * np.eye(taps))
    half = 2**d.WHITENING_FRACTION * (2 + _WHITENING_FLOOR) * (inverse + inverse[::-1, ::-1]) / 4
    return (np.round(half + half[::-1]) + np.round(half - half[::-1])).astype(int)


def _output_of(chain: FixedChain, probe: Capture, config: Config) -> tuple[float, float]:
    """Return the RMS of the chain's symbols in counts, and their phase against the sent ones."""
    meter = Meter.of(config, probe)
    detected = meter.detect(run_fixed(chain, probe).out) / (chain.output.lsb * chain.output_scale)
    return rms(detected), float(np.angle(np.vdot(meter.inner(probe.tx), detected)))


def _stages(
    alphabet: _Alphabet, symbols: int, jump_words: int, memory_words: int, average_words: int
) -> tuple[Gears, ...]:
    """Return each stage's length and gears. A gain is a symbol's, and is lowered until its loop is stable."""
    power, off = alphabet.moment(2) * alphabet.unit**2, 31

    def gear(gain_at_zero: float, wanted: float) -> int:
        return min(max(round(math.log2(gain_at_zero / wanted)), 0), off)

    def equalizer(step: float) -> int:
        return gear(
            power
            * 2.0 ** (d.TAP_HEADROOM + d.WHITENING_FRACTION - d.COARSE_SHIFT - d.TAP_SHIFT - d.FRACTION),
            step,
        )

    def locking(slope: float, gain: float) -> dict[str, int]:
        at_zero = slope * 2**d.LOOP_HEADROOM / _RADIAN
        return {"phase": gear(at_zero, gain), "frequency": gear(4 * at_zero, gain**2 / 8)}

    def searching(settling_symbols: float) -> dict[str, int]:
        weights = sum(lag * (d.LAGS + 1 - lag) for lag in range(1, d.LAGS + 1))
        corners = abs(alphabet.outer @ (alphabet.points / abs(alphabet.points)) ** 4)
        at_zero = 2 * 1.6 * corners**2 * 4 * weights * 2 * 2**d.LOOP_HEADROOM / _RADIAN
        return {"phase": off, "frequency": gear(at_zero, 1 / settling_symbols)}

    def words(length: float) -> int:
        return min(math.ceil(length / symbols), 2**16 - 1)

    limit = 1 / (symbols * _EQUALIZER_WORDS)
    blind, fine, tracking = min(2**-8, limit / 5), min(2**-9.5, limit / 5), min(2**-10, limit / 3)
    carrier = _carrier_gain(symbols)
    decided = locking(alphabet.unit * alphabet.moment(2), carrier)
    corner_slope = alphabet.unit * alphabet.highest * alphabet.outer @ (2 * abs(alphabet.points.real))
    # A half-closed eye shows a large offset only faintly, so the first search pulls the frequency hard, also
    # while the free taps open the eye. The second then settles it finely enough for the phase to be caught.
    tied = {"words": words(max(5500, 9 / blind)), "equalizer": equalizer(blind / 2)}
    free = {"words": words(max(12000, 10 / fine)), "equalizer": equalizer(fine)}
    return (
        Gears(words=memory_words + 4 * average_words, equalizer=equalizer(tracking), **decided),
        Gears(
            words=words(max(2500, 16 / carrier)),
            equalizer=equalizer(fine / 2),
            **locking(float(corner_slope), carrier),
        ),
        Gears(words=words(max(2500, 3 / tracking)), equalizer=equalizer(min(2**-8, limit / 3)), **decided),
        Gears(**tied, **searching(max(75, 16 * symbols))),
        Gears(**free, **searching(max(75, 16 * symbols))),
        Gears(**free | {"words": min(jump_words + memory_words, 2**16 - 1)}, phase=off, frequency=off),
        Gears(**tied, **searching(max(400, 32 * symbols))),
        Gears(**free | {"words": words(max(6000, 5 / fine))}, **searching(max(1500, 100 * symbols))),
        Gears(words=0, equalizer=equalizer(tracking), **decided),
    )
