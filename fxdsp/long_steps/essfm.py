"""The enhanced split-step Fourier method (ESSFM; Secondini et al., 2016), tuned as a baseline.

Its dispersion is exact, and each Kerr step rotates the field by a filtered power. The filter and the place in
the step are trained on the capture, as in Civelli et al., arXiv:2409.14489.
"""

from dataclasses import replace
from typing import NamedTuple

from fxdsp.capture.dataset import Dataset
from fxdsp.config.schema import Config
from fxdsp.long_steps.fit import fit_steps, longest_shape
from fxdsp.long_steps.places import kerr_places
from fxdsp.long_steps.split_steps import SplitSteps
from fxdsp.support.arrays import ComplexArray, FloatArray

_SYMBOLS = 2**14
_MOST_FILTERS = 4
"""Kerr points that are unlike each other get filters of their own, up to this many."""


class Essfm(NamedTuple):
    steps: SplitSteps
    values: FloatArray

    @classmethod
    def trained(cls, config: Config, data: Dataset, count: int) -> "Essfm":
        """Train so many steps on blocks whose channel has unit power."""
        data = data.first(data.blocks_for(_SYMBOLS))
        places = kerr_places(config, count)
        if places.group_count > _MOST_FILTERS:
            places = replace(places, groups=places.groups * _MOST_FILTERS // places.group_count)
        shape = longest_shape(config, places, stokes=False)
        return cls(SplitSteps(config, places, shape), fit_steps(config, data, places, shape).values)

    def output(self, field: ComplexArray) -> ComplexArray:
        """Return the output for blocks, (blocks, 2, n)."""
        return self.steps.output(self.values, field)
