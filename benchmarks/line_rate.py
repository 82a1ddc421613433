"""The live receiver with a frame, at 128 lanes and 10 bits, on real lasers and clocks.

These are the first figures of docs/receiver-results.md. Models, streams and results are kept in --folder, so
an interrupted run goes on. Delete results.json there to measure again on the same streams.
"""

import argparse
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
from live import LAB, delayed
from resumable import Result, Rows, kept, measure
from scipy.stats import unitary_group
from wdm import EXAMPLE, linear_design

import fxdsp
from fxdsp import Capture, Motion
from fxdsp.capture.meter import Meter, measurement
from fxdsp.config.export_options import ExportOptions
from fxdsp.hardware.export.quantize import buildable
from fxdsp.hardware.export.receiver import receiver_for
from fxdsp.hardware.rtl.layout import Layout
from fxdsp.link.moving import at_receiver, through_fibre
from fxdsp.live.design import LiveDesign
from fxdsp.live.engine import LiveEngine
from fxdsp.live.reception import received
from fxdsp.support.arrays import ComplexArray, rms, to_field

LANES = 128
PILOT_EVERY = 32
LONG_SYMBOLS = 10_300_000
"""More than 10⁷ of them come after the lock."""
SYMBOLS = 2**19
WDM_SYMBOLS = 3 * 2**17
COLD_STARTS = 40
LOW_SNR_STARTS = 8
SLIP_WINDOW = 128
IN_PHASE_SHARE = 0.7
METRO = [
    *["link.spans=2", "link.span_length_km=80", "link.pmd_ps_per_sqrt_km=0.1", "model.steps_per_span=1"],
    *["signal.symbol_rate_gbaud=60", "signal.rolloff=0.1", "signal.launch_power_dbm=-8"],
]
METRO_SNR_DB = 19.6
"""Of that link with a noise figure of 4.5 dB."""
PDL = "link.pdl_db=[3, 0]"
SKEW = "transceiver.rx_skew_ps=[0, 1, 0, 1]"
LEAST_SNRS = {
    "QPSK": (6, ["signal.modulation=qpsk"]),
    "8-QAM": (10, ["signal.modulation=8qam"]),
    "16-QAM": (12, ["signal.modulation=16qam"]),
    "64-QAM": (17, ["signal.modulation=64qam"]),
    "shaped 64-QAM": (17, ["signal.modulation=64qam", "signal.entropy_bits=5"]),
    "128-QAM": (20, ["signal.modulation=128qam"]),
}


def metro(snr_db: float, *settings: str) -> list[str]:
    return [*METRO, f"link.noise_figure_db={4.5 + METRO_SNR_DB - snr_db}", *settings]


def all_at_once(sign: int) -> Motion:
    return Motion(
        linewidth_khz=500,
        frequency_mhz=3600 * sign,
        clock_ppm=20 * sign,
        rx_rotation_krad_s=50,
        level_db=2 * sign,
        dc_percent=5,
        skew_ps=1,
    )


@dataclass
class Link:
    name: str
    settings: list[str]
    seed: int
    folder: Path
    file: Path | None = None

    def path(self, name: str, suffix: str = "npz") -> Path:
        return self.folder / f"{self.name}-{self.seed}-{name}.{suffix}"

    @property
    def fibre(self) -> "Link":
        """Without PMD there is only one, and the seeds differ in their streams alone."""
        return self if self.config.link.mean_dgd_ps else replace(self, seed=0)

    @cached_property
    def config(self) -> fxdsp.Config:
        common = [f"frame.pilot_every={PILOT_EVERY}", f"simulation.pmd_seed={self.seed}"]
        return fxdsp.load_config(self.file, [*common, *self.settings])

    @cached_property
    def model(self) -> Any:
        return kept(self.fibre.path("model"), fxdsp.Model, partial(fxdsp.train, self.config))

    @cached_property
    def live(self) -> LiveDesign:
        return self.receiver(fxdsp.quantize(self.model, 10))

    def receiver(self, design: fxdsp.FixedChain, lanes: int = LANES) -> LiveDesign:
        design = buildable(self.model, design, ExportOptions(receiver=True, lanes=lanes))
        return receiver_for(self.model, Layout(design, lanes=lanes))

    def arrived(self, linewidth_khz: float, symbols: int = SYMBOLS) -> Any:
        """The transmitter's laser is the only impairment that goes through the fibre."""
        make = partial(through_fibre, self.config, symbols, Motion(linewidth_khz=linewidth_khz), self.seed)
        return kept(self.path(f"{linewidth_khz:g}khz-{symbols}"), Capture, make)

    def stream(self, motion: Motion, symbols: int = SYMBOLS) -> Capture:
        return at_receiver(self.arrived(motion.linewidth_khz or 0, symbols), self.config, motion, self.seed)

    @cached_property
    def reference_db(self) -> float:
        """The float chain on the still fibre, with its phase from the sent symbols."""
        stream = self.stream(Motion())
        return Meter.of(self.config, stream).esnr_db(fxdsp.apply(self.model, stream), stream.tx)

    def followed(self, motion: Motion, symbols: int = SYMBOLS) -> Result:
        result = judged(self.live, self.stream(motion, symbols))
        return {"reference_db": self.reference_db, "loss_db": self.reference_db - result["esnr_db"]} | result

    def with_measured_skew(self, motion: Motion) -> Result:
        """The receiver of a model that was trained behind the same skewed converters."""
        skewed = replace(self, name=f"{self.name}-skewed", settings=[*self.settings, SKEW])
        return {"loss_db": self.reference_db - judged(skewed.live, self.stream(motion))["esnr_db"]}

    def cold_start(self, arrived: Capture, motion: Motion, number: int, added_noise: float = 0) -> int | None:
        """From any place in the frame, any polarization and any clock phase.

        Return where the lock began, if it was the only one and its payload is the sent one.
        """
        rng = np.random.default_rng([self.seed, number])
        count = min(2**18, arrived.symbols) if motion.dc_percent else 3 * 2**17
        start = int(rng.integers(arrived.symbols - count))
        part = delayed(arrived.cut(start, start + count), rng.uniform(-0.5, 0.5))
        rx = unitary_group.rvs(2, random_state=rng) @ part.rx
        # Half of the white noise lies in the band.
        rx += math.sqrt(added_noise) * rms(rx) * to_field(rng.standard_normal((4, rx.shape[-1])))
        stream = at_receiver(replace(part, rx=rx), self.config, motion, 1000 * self.seed + number)
        reception = received(self.live, stream, lambda: LiveEngine(self.live))
        last = np.arange(reception.judged_symbols[0] - 8192, reception.judged_symbols[0] - 1)
        sent = stream.tx[..., last]
        # With the clock half a symbol off, either of two symbols may count as the first.
        overlap = max(np.vdot(sent, reception.symbols[..., last + shift]).real for shift in (-1, 0, 1))
        is_right = overlap > IN_PHASE_SHARE * np.vdot(sent, sent).real and not reception.losses
        return reception.locked_from[0] if is_right else None

    def cold_starts(self) -> Result:
        """Every second one has each impairment at one of its ends, and the others anywhere between."""
        arrived = self.arrived(500, LONG_SYMBOLS)
        rng = np.random.default_rng(self.seed)
        locks = []
        for number in range(COLD_STARTS):
            cfo, clock, level = rng.choice([-1, 1], 3) if number % 2 else rng.uniform(-1, 1, 3)
            motion = replace(
                all_at_once(1), frequency_mhz=3600 * cfo, clock_ppm=20 * clock, level_db=2 * level
            )
            locks.append(self.cold_start(arrived, motion, number))
        found = [lock for lock in locks if lock is not None]
        return {
            "missed": locks.count(None),
            "median": int(np.median(found)),
            "latest": max(found),
        }

    def least_snr(self) -> Result:
        """Add noise in steps of 1 dB, while every cold start with 100 kHz lasers locks and stays locked."""
        arrived = self.arrived(100)
        rng = np.random.default_rng(self.seed)
        noise = 1 / (10 ** (self.reference_db / 10) - 1)

        def locks(number: int, lower_db: int) -> bool:
            cfo, clock = rng.uniform(-1, 1, 2)
            motion = Motion(linewidth_khz=100, frequency_mhz=3600 * cfo, clock_ppm=20 * clock)
            added = noise * (10 ** (lower_db / 10) - 1) / (1 + 2 * noise)
            return self.cold_start(arrived, motion, number, added) is not None

        least_db = None
        for lower_db in range(5):
            if not all(locks(number, lower_db) for number in range(LOW_SNR_STARTS)):
                break
            least_db = -10 * math.log10(noise) - lower_db
        return {"trained_at_db": -10 * math.log10(noise), "least_db": least_db}

    def against_edc(self, edc: "Link", motion: Motion) -> Result:
        """Each at its own best launch power, in the same receiver."""
        search = partial(fxdsp.optimize, self.model, max_multiplications=600)
        design = kept(self.fibre.path("design", "json"), fxdsp.FixedChain, lambda: search().design)
        result = judged(self.receiver(design), self.stream(motion, WDM_SYMBOLS))
        linear = judged(edc.receiver(linear_design(edc.model)), edc.stream(motion, WDM_SYMBOLS))
        return result | {
            "edc_db": linear["esnr_db"],
            "gain_db": result["esnr_db"] - linear["esnr_db"],
            "float_db": self.model.esnr_db,
        }


def judged(live: LiveDesign, stream: Capture) -> Result:
    """Compare the payload with the sent one from the first lock on, just as it comes out."""
    reception = received(live, stream, lambda: LiveEngine(live))
    if not reception.locked.any():
        return {"esnr_db": math.nan}
    first = int(reception.locked[0].argmax())
    places = np.arange(first, min(reception.judged_symbols[0], stream.symbols))
    places = places[places % PILOT_EVERY != 0]
    symbols = reception.symbols[..., places]
    sent = stream.tx[..., places]
    return {
        "esnr_db": measurement(symbols, sent).esnr_db,
        "locked_at": first,
        "losses": reception.losses,
        "slips": slipped_windows(symbols[0], sent[0]),
    }


def slipped_windows(symbols: ComplexArray, sent: ComplexArray) -> int:
    """After a cycle slip or a lost symbol, the symbols no longer have a part in phase with the sent ones."""
    count = sent.shape[-1] // SLIP_WINDOW * SLIP_WINDOW
    products, powers = (
        values[:, :count].reshape(2, -1, SLIP_WINDOW).sum(-1)
        for values in ((symbols * sent.conj()).real, abs(sent) ** 2)
    )
    return int(np.count_nonzero(products < IN_PHASE_SHARE * powers))


def lab(data: Path, folder: Path) -> Result:
    """The oscilloscope's raw counts through the Verilog. Every 32nd symbol of the pattern is a pilot."""
    path = data / "lab_20gbd_64qam.mat"
    settings = [*LAB, "model.samples_per_symbol=2.5", "model.lumped_taps=51"]
    read = partial(fxdsp.import_recording, path, sample_rate_gsps=50, keep_interference=True)
    known = read(fxdsp.load_config(None, settings), symbols=data / "lab_20gbd_64qam_symbols.mat")[0]
    pattern = known.tx[0, :, : 2**15] / rms(known.tx)
    np.save(folder / "lab-frame.npy", np.where(np.arange(2**15) % PILOT_EVERY, 0, pattern))
    config = fxdsp.load_config(None, [*settings, f"frame.file={str(folder / 'lab-frame.npy')!r}"])
    model = fxdsp.train(config, read(config)[0])  # from the pilots alone
    export = fxdsp.export(model, fxdsp.quantize(model, 10), folder / "lab", receiver=True, lanes=5)

    recording = scipy.io.loadmat(path)
    counts = to_field(np.array([recording[f"CH{number}"].ravel() for number in range(1, 5)], float))
    raw = Capture(counts, np.ones((2, int(counts.shape[1] / 2.5)), complex), samples_per_symbol=2.5)
    reception = fxdsp.receive(export, raw, "rtl")
    start = int(reception.frame_start[0].argmax())
    # The model was trained on the first four fifths of the recording.
    first = max(reception.locked_from[0] or 0, int(0.8 * raw.symbols))
    places = np.arange(first, reception.judged_symbols[0])
    places = places[(places - start) % PILOT_EVERY != 0]
    symbols = reception.symbols[0][:, places] / rms(model.calibration.tx)
    sent = pattern[:, (places - start) % 2**15]
    return {
        "esnr_db": measurement(symbols[None], sent[None]).esnr_db,
        "locked_at": reception.locked_from[0],
        "losses": reception.losses,
        "slips": slipped_windows(symbols, sent),
        "symbols": len(places),
    }


def rows_of(seed: int, folder: Path) -> dict[str, Callable[[], Result]]:
    link = partial(Link, seed=seed, folder=folder)
    metro_link = link("metro", metro(14.3, "signal.modulation=16qam", PDL))
    paper = link("paper", ["signal.modulation=16qam", "signal.rolloff=0.1"])
    wdm = link("wdm", [], file=EXAMPLE)
    edc = link("edc", ["signal.launch_power_dbm=2.3"], file=EXAMPLE)
    alone = {
        "nothing": Motion(),
        "lasers": Motion(linewidth_khz=500),
        "CFO": Motion(frequency_mhz=3600),
        "clock +100 ppm": Motion(clock_ppm=100),
        "clock -100 ppm": Motion(clock_ppm=-100),
        "rotation": Motion(rx_rotation_krad_s=50),
        "DC": Motion(dc_percent=5),
        "skew": Motion(skew_ps=1),
    }
    return {
        **{f"alone, {name}": partial(metro_link.followed, motion) for name, motion in alone.items()},
        **{
            f"all at once, {sign:+}": partial(metro_link.followed, all_at_once(sign), LONG_SYMBOLS)
            for sign in (1, -1)
        },
        "all at once, skew measured": partial(metro_link.with_measured_skew, all_at_once(1)),
        "cold starts": metro_link.cold_starts,
        **{
            f"least SNR, {name}": link(name.replace(" ", "-"), metro(snr_db, *settings)).least_snr
            for name, (snr_db, settings) in LEAST_SNRS.items()
        },
        "paper's link, 100 kHz": partial(paper.followed, Motion(linewidth_khz=100)),
        "WDM": partial(wdm.against_edc, edc, Motion(linewidth_khz=100, clock_ppm=20)),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=Path("runs/line-rate"))
    parser.add_argument("--fibres", type=int, default=3)
    parser.add_argument("--only", default="", help="measure only the rows with this in their name")
    parser.add_argument("--lab", type=Path, help="the folder of lab_20gbd_64qam.mat")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    fibres = [rows_of(seed, options.folder) for seed in range(options.fibres)]
    rows: Rows = {name: [fibre[name] for fibre in fibres] for name in fibres[0]}
    if options.lab:
        rows["lab capture"] = [partial(lab, options.lab, options.folder)]
    measure(rows, options.folder / "results.json", options.only)


if __name__ == "__main__":
    main()
