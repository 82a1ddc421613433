"""The whole receiver as a running machine: samples go in, piece by piece, and symbols come out."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from fxdsp.chain.chain import Chain
from fxdsp.chain.fast_chain import FastChain
from fxdsp.fixed.design import FixedChain
from fxdsp.fixed.engine import FastEngine
from fxdsp.fixed.update import changes_over
from fxdsp.live.back_end import BackEnd, Offer
from fxdsp.live.design import NO_ROTATION, LiveDesign
from fxdsp.live.front_end import FrontEnd
from fxdsp.live.steering import GAINS as STEERING_GAINS
from fxdsp.support.arrays import ComplexArray, IntArray, to_components, to_field


@dataclass(frozen=True, eq=False)
class Snapshot:
    """What the snapshot buffer holds: the chain's input counts, (4, 2N), and decisions, (4, N).

    A decision numbers a component's levels from the lowest.
    """

    samples: IntArray
    decisions: IntArray


@dataclass(frozen=True, eq=False)
class Commit:
    """What one commit changes: the chain's coefficients, the equalizer's taps and the front rotation.

    `tap_change`, (2, 2, taps), is in the counts of the registers TAP_CHANGE. `rotation` is None to keep it.
    `steering` has new weights, if the receiver steers; in the hardware they count once they are written.
    """

    chain: FixedChain
    tap_change: ComplexArray
    rotation: tuple[int, ...] | None = None
    steering: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Output:
    """The symbols in counts, (2, n), each word's stage, and the samples that the chain got, (2, 2n)."""

    symbols: ComplexArray
    stages: IntArray
    chain_input: ComplexArray


def joined(parts: Sequence[Output]) -> Output:
    return Output(*(np.concatenate(own, -1) for own in zip(*(vars(p).values() for p in parts), strict=True)))


def decisions(design: LiveDesign, symbols: ComplexArray) -> IntArray:
    """Return the decisions, (4, n), on symbols in counts, (2, n)."""
    levels = np.floor(to_components(symbols) / (2 * design.unit)) + design.side // 2
    return np.clip(levels, design.unused, design.side - 1 - design.unused).astype(np.int64)


def snapshot_of(design: LiveDesign, output: Output, word: int, words: int) -> Snapshot:
    """Return the snapshot that starts at this word of the output."""
    start, lag, count = (n * design.symbols for n in (word, design.snapshot_lag, words))
    samples = to_components(output.chain_input[:, 2 * start : 2 * (start + count)]).astype(np.int64)
    return Snapshot(samples, decisions(design, output.symbols[:, start + lag : start + lag + count]))


class LiveEngine:
    """The integer model, from reset. Given a float `chain`, it is the float model instead.

    `settings` may be replaced between two calls, as the registers may while the stream pauses.
    """

    def __init__(self, design: LiveDesign, chain: Chain | None = None) -> None:
        self.design, self.settings, self.chain = design, design.settings, design.chain
        self.front, self.back = FrontEnd(design, chain is None), BackEnd(design, chain is None)
        self.beats = 0
        self.rotation: tuple[int, ...] = NO_ROTATION
        self._filter = (
            _integer_chain(self.chain) if chain is None else partial(_float_chain, chain, self.chain)
        )
        memory = self.chain.lead_in + self.chain.delay
        self._history = np.zeros((2, memory + 2 * self.chain.period), complex)
        self._memory = memory
        self._changes: list[tuple[int, FixedChain]] = []
        self._tap_changes: dict[int, ComplexArray] = {}
        self._offers = {-2: Offer(), -1: Offer()}

    def commit(self, commit: Commit) -> None:
        """Let a commit fall on the next beat."""
        self._changes.append((self.beats * self.design.lanes, commit.chain))
        self._tap_changes[self.beats + self.design.change_words * self.design.beats] = commit.tap_change
        if commit.steering:
            steering = self.settings.steering[:STEERING_GAINS] + commit.steering
            self.settings = self.settings.model_copy(update={"steering": steering})
        self.rotation = commit.rotation or self.rotation

    def __call__(self, samples: ComplexArray) -> Output:
        """Take input counts, (2, n), in whole words."""
        lanes, epoch, parts = self.design.lanes, self.design.epoch, list[Output]()
        while samples.shape[1]:
            count = (2 * epoch - self.beats % epoch) * lanes
            parts.append(self._two_epochs(np.ascontiguousarray(samples[:, :count].T, complex)))
            samples = samples[:, count:]
        return joined(parts)

    @property
    def taps(self) -> ComplexArray:
        """The equalizer's, (2, 2, taps), in the counts of their registers."""
        return self.back.taps.copy()

    def registers(self) -> dict[str, float]:
        """Return the loops' state, by the names of the registers that show it."""
        front, back = self.front.state[0], self.back.state[0]
        return {
            "STAGE": back["stage"],
            "LOSSES": back["losses"],
            "GAIN": front["gain"],
            "FREQUENCY": back["frequency"],
            "FRONT_FREQUENCY": self._offers[self.beats // self.design.epoch - 2].frequency,
            "ERROR_X": self.back.errors[0],
            "ERROR_Y": self.back.errors[1],
        }

    def _two_epochs(self, samples: ComplexArray) -> Output:
        """The front end can run this far ahead, since it takes an offer only at the next epoch's end."""
        lanes, epoch, start = self.design.lanes, self.design.epoch, self.beats
        stop = start + len(samples) // lanes
        cuts = sorted({start, stop, *range(start - start % epoch + epoch, stop, epoch), *self._tap_changes})
        spans = [(a, slice((a - start) * lanes, (b - start) * lanes)) for a, b in pairwise(cuts) if b <= stop]
        offers = self._offers
        taken = [(samples[part], offers[beat // epoch - 2]) for beat, part in spans]
        prepared = np.concatenate(
            [
                self.front(own, offer.rotation or self.rotation, offer.frequency, self.settings)
                for own, offer in taken
            ]
        )
        filtered, results = np.ascontiguousarray(self._chain(prepared.T).T), []
        for beat, part in spans:
            results.append(self.back(filtered[part], self.settings, self._tap_changes.pop(beat, None)))
            if (start + part.stop // lanes) % epoch == 0:
                offers[beat // epoch] = self.back.offer
        self._offers, self.beats = {k: v for k, v in offers.items() if k >= stop // epoch - 2}, stop
        symbols, stages = map(np.concatenate, zip(*results, strict=True))
        return Output(symbols.T, stages, prepared.T)

    def _chain(self, samples: ComplexArray) -> ComplexArray:
        """Filter anew from a sample that starts a group of shaped rounding, and is far enough back."""
        first, period = self.beats * self.design.lanes, self.chain.period
        lead = self._memory + (first - self._memory) % period
        source = np.concatenate([self._history, samples], 1)
        self._history, source = source[:, samples.shape[1] :], source[:, -lead - samples.shape[1] :]
        while self._changes and self._changes[0][0] <= first - lead:
            self.chain = self._changes.pop(0)[1]
            self._filter = _integer_chain(self.chain)
        if not self._changes:
            return self._filter(source)[:, lead:]
        commits = [(sample - first + lead, chain) for sample, chain in self._changes]
        nodes = changes_over(self.chain, commits, to_components(source).astype(np.int64))
        return to_field(deque(nodes, 1)[0].values)[:, lead:]


def _integer_chain(chain: FixedChain) -> Callable[[ComplexArray], ComplexArray]:
    engine = FastEngine(chain)
    return lambda source: to_field(deque(engine(to_components(source).astype(np.int32), False), 1)[0].values)


def _float_chain(chain: Chain, formats: FixedChain, source: ComplexArray) -> ComplexArray:
    """It gets the delay of `formats`, which the back end counts on, even if its own filters are shorter."""
    out = FastChain(chain).forward(chain.values, source[None] * formats.input.lsb)[0]
    scale = chain.output_scale / (formats.output_scale * formats.output.lsb)
    return np.roll(out, formats.delay, -1).astype(complex) * scale
