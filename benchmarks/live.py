"""The live receiver on the paper's link with 16-QAM, at 10 bits: every figure of docs/receiver-results.md.

Models, streams and results are kept in --folder, so an interrupted run goes on. Delete results.json there to
measure again on the same streams.
"""

import argparse
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
from resumable import Result, kept, measure
from scipy.stats import unitary_group

import fxdsp
from fxdsp import Capture, Motion
from fxdsp.capture.labelling import relabelled
from fxdsp.capture.meter import Meter, measurement
from fxdsp.fixed.trace import input_counts
from fxdsp.hardware.export.receiver import added_share, receiver_for
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.link.moving import at_receiver, drift_borders, through_fibre
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine, snapshot_buffer
from fxdsp.live.reception import received
from fxdsp.live.slow_loop import refreshed
from fxdsp.live.tracking import Host, course_of, state_symbols
from fxdsp.support.arrays import to_field

SYMBOLS = 2**17
LOOP_SYMBOLS = 2**15
COLD_STARTS = 40
LINK = ["signal.modulation=16qam", "signal.rolloff=0.1"]
LAB = ["link.spans=0", "signal.symbol_rate_gbaud=20", "signal.rolloff=0.05", "signal.modulation=64qam"]
AT_ONCE = Motion(
    rx_rotation_krad_s=200, rx_swing_rad=0.25, level_db=-1.5, frequency_mhz=400, linewidth_khz=20
)


@dataclass
class Fibre:
    seed: int
    folder: Path

    def kept(self, name: str, kind: Any, make: Callable[[], Any]) -> Any:
        return kept(self.folder / f"{name}-{self.seed}.npz", kind, make)

    @cached_property
    def config(self) -> fxdsp.Config:
        return fxdsp.load_config(None, [*LINK, f"simulation.pmd_seed={self.seed}"])

    @cached_property
    def model(self) -> Any:
        return self.kept("model", fxdsp.Model, partial(fxdsp.train, self.config))

    @cached_property
    def design(self) -> fxdsp.FixedChain:
        return fxdsp.quantize(self.model, 10)

    def live(self, lanes: int = 1, steer: bool = False) -> LiveDesign:
        return receiver_for(self.model, Layout(self.design, lanes=lanes), steer)

    def stream(self, name: str = "still", motion: Motion | None = None, symbols: int = SYMBOLS) -> Any:
        return self.kept(name, Capture, partial(through_fibre, self.config, symbols, motion or Motion(), 0))

    def looped(self, symbols: int) -> Capture:
        """Return one periodic block over and over. It is far longer than any of the receiver's loops."""
        block = self.kept(
            "loop", Capture, partial(fxdsp.simulate, self.config, blocks=1, symbols=LOOP_SYMBOLS)
        )
        return Capture(np.tile(block.rx, symbols // LOOP_SYMBOLS), np.tile(block.tx, symbols // LOOP_SYMBOLS))

    def followed(self, stream: Capture, motion: Motion, lanes: int = 1, steer: bool = False) -> Result:
        live = self.live(lanes, steer)
        host = Host(live, drift_borders(stream.symbols, motion)[1:-1])
        stream = at_receiver(stream, self.config, motion, self.seed)
        course = course_of(received(live, stream, lambda: host), stream, live.edge_symbols, 2**14)
        result = {"esnr_db": course.esnr_db, "locked_at": course.locked_at, "losses": course.losses}
        result["worst_db"] = min(course.windows_db[(course.locked_at or 0) // 2**14 + 1 :])
        return result

    def round_time(self) -> Result:
        """The median of five rounds after the first, in wall time and in processor time."""
        live = self.live()
        engine = LiveEngine(live)
        output = engine(to_field(input_counts(self.design, self.stream().rx[0, :, :40_000]).values))
        snapshot = snapshot_buffer(live, output, 11_000, live.snapshot_words)
        times = []
        for _ in range(6):
            start = np.array([time.perf_counter(), time.process_time()])
            refreshed(live, live.chain, snapshot, engine.taps)
            times.append([time.perf_counter(), time.process_time()] - start)
        return dict(zip(("wall_s", "processor_s"), np.median(times[1:], 0).tolist(), strict=True))

    def plain(self, receiver: Any) -> Result:
        stream = self.stream()
        meter = Meter(self.config.signal.rolloff, self.live().edge_symbols)
        return {"esnr_db": meter.esnr_db(fxdsp.apply(receiver, stream), stream.tx)}

    def behind(self, motion: Motion, lanes: int = 1) -> Result:
        return self.followed(self.stream(), motion, lanes)

    def transmitter(self, rate: int, steer: bool = False) -> Result:
        """At 300 krad/s, the stream lasts for one and a half turns."""
        motion = Motion(tx_rotation_krad_s=rate)
        symbols = 2**20 if rate == 300 else SYMBOLS
        return self.followed(self.stream(f"rotating{rate}", motion, symbols), motion, steer=steer)

    def stepped(self) -> Result:
        live = self.live()
        motion = Motion(level_db=-1, level_step_db=2)
        stream = at_receiver(self.stream(), self.config, motion, self.seed)
        locked = received(live, stream, lambda: LiveEngine(live)).locked[0, SYMBOLS // 2 :]
        return {"unlocked_symbols": int((~locked).sum()), "locked_at_the_end": bool(locked[-1])}

    def ramped(self) -> Result:
        """Up and down again, in 4 µs each."""
        stream = self.looped(2**18)
        db = 1 - 2 * abs(np.linspace(-1, 1, stream.rx.shape[-1]))
        return self.followed(replace(stream, rx=stream.rx * 10 ** (db / 20)), Motion())

    def cold_starts(self) -> Result:
        """From any input polarization and clock phase, at ±2 dB and up to ±1.5 GHz."""
        rng = np.random.default_rng(self.seed)
        live = self.live()
        block = self.looped(2**16)
        locks = []
        for seed in range(COLD_STARTS):
            motion = Motion(level_db=rng.uniform(-2, 2), frequency_mhz=rng.uniform(-1500, 1500))
            rotated = unitary_group.rvs(2, random_state=rng) @ delayed(block, rng.uniform(-0.5, 0.5)).rx
            stream = at_receiver(replace(block, rx=rotated), self.config, motion, seed)
            locks.append(received(live, stream, lambda: LiveEngine(live)).locked_from[0])
        return {"missed": locks.count(None), "locked_at": max(filter(None, locks))}

    def recovered(self, rounds: int) -> Result:
        """Start with the input rotated at random, and let the slow loop take some rounds."""
        live = self.live()
        rotation = unitary_group.rvs(2, random_state=self.seed)
        stream = self.stream("rotating0", symbols=2**18)
        stream = replace(stream, rx=rotation @ stream.rx)
        host = Host(live, [50_000 + 14_000 * k for k in range(rounds)])
        windows = course_of(received(live, stream, lambda: host), stream, live.edge_symbols, 2**14).windows_db
        return {"esnr_db": float(np.mean(windows[-2:]))}

    def drift(self, steer: bool) -> Result:
        motion = Motion(drift_rad=3)
        return self.followed(self.stream("drift", motion, 31 * state_symbols(self.live())), motion, 1, steer)

    def endless(self, lanes: int, steer: bool) -> Result:
        """A little more than one whole turn."""
        return self.followed(self.looped(2**22), Motion(rx_rotation_krad_s=50), lanes, steer=steer)

    def blind(self) -> Result:
        data = self.kept("capture", Capture, partial(fxdsp.simulate, self.config, blocks=128, seed=1))
        data = replace(data, simulated_with=None)
        test = replace(self.stream(), phase_window=0)
        aided = fxdsp.train(self.config, data)
        blind = fxdsp.train(self.config, fxdsp.decide(self.config, data.rx, periodic=True))
        return {"esnr_db": true_esnr_db(blind, test), "aided_db": true_esnr_db(aided, test)}

    def rows(self) -> dict[str, Callable[[], Result]]:
        behind = self.behind
        return {
            "float model, still": lambda: self.plain(self.model),
            "plain export, still": lambda: self.plain(self.design),
            "still": partial(behind, Motion()),
            "still, 128 lanes": partial(behind, Motion(), 128),
            **{
                f"transmitter rotating at {rate} krad/s": partial(self.transmitter, rate)
                for rate in (50, 300)
            },
            **{f"level {db:+} dB": partial(behind, Motion(level_db=db)) for db in (-2, 2)},
            **{f"CFO {mhz:+} MHz": partial(behind, Motion(frequency_mhz=mhz)) for mhz in (-1000, 1000)},
            "clock half a symbol off": lambda: self.followed(delayed(self.stream(), 0.5), Motion()),
            "cold starts": self.cold_starts,
            **{f"rotated input, {count} rounds": partial(self.recovered, count) for count in (0, 3, 12)},
            "at once": partial(behind, AT_ONCE),
            "at once, 128 lanes": lambda: self.followed(self.looped(2**20), AT_ONCE, 128),
            "level step of 2 dB": self.stepped,
            "level ramp of 2 dB": self.ramped,
            **{
                f"lasers of 100 kHz, {lanes} lane(s)": partial(behind, Motion(linewidth_khz=100), lanes)
                for lanes in (1, 128)
            },
            **{f"added share, {lanes} lane(s)": partial(self.share, lanes) for lanes in (1, 2, 128)},
            "a round of the slow loop": self.round_time,
            "drift of 3 rad": partial(self.drift, False),
            "input rotating at 50 krad/s": partial(self.endless, 1, False),
            **{
                f"SOP tracked, input rotating, {lanes} lane(s)": partial(self.endless, lanes, True)
                for lanes in (1, 128)
            },
            "SOP tracked, transmitter rotating at 300 krad/s": partial(self.transmitter, 300, True),
            "SOP tracked, drift of 3 rad": partial(self.drift, True),
            "trained blind": self.blind,
        }

    def share(self, lanes: int) -> Result:
        return {"percent": 100 * added_share(self.live(lanes), Layout(self.design, lanes=lanes))}


def delayed(stream: Capture, symbols: float) -> Capture:
    cycles = symbols * np.fft.fftfreq(stream.rx.shape[-1], 0.5)
    return replace(stream, rx=np.fft.ifft(np.fft.fft(stream.rx) * np.exp(-2j * np.pi * cycles)))


def true_esnr_db(model: fxdsp.Model, capture: Capture) -> float:
    """Judge a model on one block by the sent symbols, with their polarizations and quarter turns."""
    meter = Meter.of(model.config, capture)
    detected = meter.detect(fxdsp.apply(model, capture))[0]
    sent = meter.inner(capture.tx)
    overlaps = detected[:, :256] @ sent[0, :, :256].conj().T
    common = overlaps.flat[np.argmax(abs(overlaps))]
    named = relabelled(detected * abs(common) / common, sent[0], slice(256))[None]
    return measurement(named * meter.carrier(named, sent).conj(), sent).esnr_db


def lab(data: Path) -> Result:
    """Import and train with no symbols. Then find the sent ones of the held-out part, and judge by them."""
    config = fxdsp.load_config(None, [*LAB, "model.lumped_taps=41"])
    path = data / "lab_20gbd_64qam.mat"
    read = partial(fxdsp.import_recording, path, config, sample_rate_gsps=50, keep_interference=True)
    known = read(symbols=data / "lab_20gbd_64qam_symbols.mat")[0]
    aided = fxdsp.train(config, known)
    blind = fxdsp.train(config, read()[0])
    decided = blind.held_out.tx[0]
    count = blind.held_out.symbols - 256
    sent = []
    for row in decided[:, :count]:
        overlaps = np.fft.ifft(np.fft.fft(known.tx[0]) * np.fft.fft(row, known.symbols).conj())
        pattern, start = np.unravel_index(np.argmax(abs(overlaps)), overlaps.shape)
        sent.append(np.roll(known.tx[0, pattern], -start)[:count])
    truth = np.array(sent)[None] / np.sqrt(np.mean(np.abs(sent) ** 2))
    judged = replace(blind.held_out.cut(0, count), tx=truth)
    true_db = fxdsp.esnr_db(fxdsp.apply(blind, judged), judged, blind.config)
    return {"esnr_db": true_db, "aided_db": aided.esnr_db, "by_decisions_db": blind.esnr_db}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/live-benchmark"))
    parser.add_argument("--fibres", type=int, default=3)
    parser.add_argument("--only", default="", help="measure only the rows with this in their name")
    parser.add_argument("--lab", type=Path, help="the folder of lab_20gbd_64qam.mat")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    fibres = [Fibre(seed, options.folder).rows() for seed in range(options.fibres)]
    rows = {name: [fibre[name] for fibre in fibres] for name in fibres[0]}
    if options.lab:
        rows["lab capture, blind"] = [partial(lab, options.lab)]
    measure(rows, options.folder / "results.json", options.only)


if __name__ == "__main__":
    main()
