"""A trained model, and the one file that holds it with the data needed to quantize and judge it."""

import logging
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fxdsp.capture.capture import Capture
from fxdsp.capture.dataset import Dataset
from fxdsp.capture.meter import Meter
from fxdsp.chain.chain import Block, Chain
from fxdsp.chain.findings import Findings, LinkFit
from fxdsp.chain.kinds import Kind
from fxdsp.chain.stream import run_chain
from fxdsp.config.schema import DECIMATIONS, Config
from fxdsp.support.arrays import FloatArray
from fxdsp.support.errors import FxdspError
from fxdsp.support.files import Arrays, Format

MODEL_FORMAT = Format("fxdsp-model", 4)
"""Version 4 adds other sample rates, and the Stokes Kerr step with its `decimations`."""

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Model:
    """A trained floating-point receiver, with the data needed to quantize and to judge it.

    Attributes:
        config: The configuration that describes the chain. It has the fitted link and any widening.
        chain: The receiver: learned digital backpropagation with PMD sections (LDBP-PMD).
        pmd_free: The LDBP chain without PMD sections that training started from.
        calibration: Training data, for the quantizer and the search.
        held_out: Data that steers neither training nor quantization.
        esnr_db: The effective SNR on `held_out`, in dB.
        learning_curve: Rows of (iteration, held-out eSNR in dB), shape (points, 2).
        seen: The fingerprints of the blocks that it was trained on.
        origin: "trained", "retrained" or "imported".
        external_data: Whether it was trained on a given capture, not on a simulation of its configuration.
        findings: What training learned besides the coefficients: the link, additions and warnings.
    """

    config: Config
    chain: Chain
    pmd_free: Chain
    calibration: Capture
    held_out: Capture
    esnr_db: float
    learning_curve: FloatArray
    seen: tuple[str, ...]
    origin: str = "trained"
    external_data: bool = False
    findings: Findings = field(default_factory=Findings)

    @property
    def link_fit(self) -> LinkFit | None:
        """The link that the capture showed, if it was fitted."""
        return self.findings.link_fit

    @property
    def stated_config(self) -> Config:
        """The configuration as it was given."""
        return self.findings.stated or self.config

    @property
    def simulated_link(self) -> Config | None:
        """What simulates more data like `held_out`, at the chain's rate. None if its fibre is not known."""
        origin = self.held_out.simulated_with
        if origin is None or origin.transceiver.makes_recording:
            return None
        return origin.at_rate(self.config.model.samples_per_symbol)

    @property
    def esnr_ci95_db(self) -> float:
        """Half the width of the 95 % interval of `esnr_db`."""
        data = self.held_out
        return Meter.of(self.config, data).measure(run_chain(self.chain, data), data.tx).ci95_db

    def calibration_blocks(self) -> Dataset:
        """Return `calibration` cut into short blocks, at the scales inside the chain."""
        return Dataset.of(self.calibration, self.config, self.chain.input_scale, self.chain.output_scale)

    def unseen(self, capture: Capture) -> Capture:
        """Return the blocks of a capture that the model was not trained on.

        Args:
            capture: Any capture. A warning is logged if blocks are left out.

        Raises:
            FxdspError: The model was trained on all of it.
        """
        fresh = ~np.isin(capture.fingerprints(), self.seen)
        if not fresh.any():
            raise FxdspError(
                "The model was trained on this data, so an eSNR from it would flatter. "
                "Give another capture, or none, which uses the part that was held out."
            )
        if not fresh.all():
            log.warning(
                "Leaving out %d of %d blocks, because the model was trained on them.",
                (~fresh).sum(),
                len(fresh),
            )
        return capture.select(fresh)

    def save(self, path: str | Path) -> None:
        """Write an .npz file, which needs neither pickles nor PyTorch to read.

        Args:
            path: The file to write. Only an earlier model is replaced.

        Raises:
            FxdspError: Something else is at `path`.
        """
        groups = {
            "chain": chain_arrays(self.chain),
            "pmd_free": chain_arrays(self.pmd_free),
            "calibration": self.calibration.to_arrays(),
            "held_out": self.held_out.to_arrays(),
        }
        arrays = {
            f"{group}.{key}": value for group, members in groups.items() for key, value in members.items()
        }
        details = {
            "esnr_db": self.esnr_db,
            "learning_curve": self.learning_curve,
            "seen": self.seen,
            "origin": self.origin,
            "external_data": self.external_data,
            "findings": self.findings.model_dump_json(exclude_unset=True),
            "config": self.config.model_dump_json(),
        }
        MODEL_FORMAT.write_npz(Path(path), arrays | details)

    @classmethod
    def load(cls, path: str | Path) -> "Model":
        """Read a model of any format version so far.

        Args:
            path: A file that `save` wrote.

        Raises:
            FxdspError: The file is missing, damaged, or from a later release.
        """
        arrays = MODEL_FORMAT.read_npz(Path(path))

        def group(name: str) -> Arrays:
            return {
                key.partition(".")[2]: value for key, value in arrays.items() if key.startswith(f"{name}.")
            }

        try:
            return cls(
                config=Config.model_validate_json(str(arrays["config"])),
                chain=read_chain(group("chain")),
                pmd_free=read_chain(group("pmd_free")),
                calibration=Capture.from_arrays(group("calibration")),
                held_out=Capture.from_arrays(group("held_out")),
                esnr_db=float(arrays["esnr_db"]),
                learning_curve=arrays["learning_curve"],
                seen=tuple(arrays["seen"].tolist()),
                origin=str(arrays["origin"]),
                external_data=bool(arrays["external_data"]),
                findings=Findings.model_validate_json(str(arrays.get("findings", "{}"))),  # not in version 1
            )
        except (KeyError, ValueError, TypeError, FxdspError) as error:
            raise FxdspError(f"The model {path} is damaged ({error}). Train again.") from error


def chain_arrays(chain: Chain) -> Arrays:
    """Return a chain as the arrays that a file stores."""
    return {
        "steps": np.array([block.step for block in chain.blocks]),
        "kinds": np.array([block.kind.value for block in chain.blocks]),
        "sizes": np.array([len(block.values) for block in chain.blocks]),
        "decimations": np.array([block.decimation for block in chain.blocks]),
        "values": chain.values,
        "scales": np.array([chain.input_scale, chain.output_scale]),
    }


def read_chain(arrays: Arrays) -> Chain:
    """Undo `chain_arrays`. Raises ValueError if they make no chain."""
    parts = np.split(arrays["values"], np.cumsum(arrays["sizes"])[:-1])
    decimations = arrays.get("decimations", np.ones(len(parts), int))
    if not np.isin(decimations, DECIMATIONS).all():
        raise ValueError("a block has an impossible decimation")
    described = zip(arrays["steps"], arrays["kinds"], parts, decimations, strict=True)
    blocks = tuple(
        Block(int(step), Kind(kind), values, decimation=int(decimation))
        for step, kind, values, decimation in described
    )
    chain = Chain(blocks, *arrays["scales"].tolist())
    if not all(b.traits.is_valid_size(len(b.values)) and np.isfinite(b.values).all() for b in chain.blocks):
        raise ValueError("a block has impossible values")
    return chain
