"""The register map. Page 0 is the controller's; step k has page k + 1: counters, then coefficients."""

from dataclasses import dataclass
from functools import cached_property

from fxdsp.fixed.design import FixedChain

CONTROL_WORDS = {
    "ID_LOW": 0,
    "ID_HIGH": 1,
    "CONTROL": 2,
    "STATUS": 3,
    "COMMIT_BEAT": 4,
    "BEATS": 5,
    "LANES": 6,
}
CONTROL_BITS = {"COMMIT_NOW": 0, "COMMIT_AT_BEAT": 1, "CLEAR_COUNTERS": 2, "CANCEL_COMMIT": 3}
_COUNTER_WORDS = 8
"""The start of each step's page is kept for its blocks' saturation counters."""
_FAN_OUT = 8
"""The steps or hubs that one hub serves."""
_ROOT = "reg"


@dataclass(frozen=True)
class Hub:
    """A stage of the register bus, and the steps or hubs that it serves."""

    name: str
    children: list[str]


@dataclass(frozen=True)
class RegisterMap:
    """Word addresses, by block name, of each saturation counter and of each bank's first coefficient."""

    word_bits: int
    counters: dict[str, int]
    banks: dict[str, int]
    steps: int

    @classmethod
    def of(cls, design: FixedChain) -> "RegisterMap":
        steps = design.steps
        most = max(sum(len(b.coefficients) for b in step if b.is_rewritable) for step in steps)
        page_bits = (_COUNTER_WORDS + most).bit_length()
        counters = {}
        banks = {}
        for number, step in enumerate(steps, 1):
            free = (number << page_bits) + _COUNTER_WORDS
            for place, block in enumerate(step):
                counters[block.name] = (number << page_bits) + place
                if block.is_rewritable:
                    banks[block.name] = free
                    free += len(block.coefficients)
        return cls(page_bits + len(steps).bit_length(), counters, banks, len(steps))

    def writes(self, design: FixedChain) -> list[tuple[int, int]]:
        """Return the byte address and value of every coefficient register, for a design in these formats."""
        return [
            (4 * (self.banks[block.name] + k), value)
            for block in design.blocks
            if block.is_rewritable
            for k, value in enumerate(block.coefficients)
        ]

    @cached_property
    def _levels(self) -> list[list[Hub]]:
        """The bus's tree, from the steps upwards. Every step lies equally deep."""
        levels: list[list[Hub]] = []
        names = [f"step_{number:02}" for number in range(self.steps)]
        while not levels or len(names) > _FAN_OUT:
            groups = [names[start : start + _FAN_OUT] for start in range(0, len(names), _FAN_OUT)]
            levels.append([Hub(f"hub_{len(levels)}_{k}", group) for k, group in enumerate(groups)])
            names = [hub.name for hub in levels[-1]]
        return levels

    @property
    def hubs(self) -> list[Hub]:
        return [hub for level in reversed(self._levels) for hub in level]

    @property
    def root(self) -> Hub:
        """The controller's end of the bus."""
        return Hub(_ROOT, [hub.name for hub in self._levels[-1]])

    @cached_property
    def parents(self) -> dict[str, str]:
        return {child: hub.name for hub in (self.root, *self.hubs) for child in hub.children}

    @property
    def reply_clocks(self) -> int:
        """A request and its reply each take a clock a hub, and the step takes one."""
        return 2 * len(self._levels) + 1

    @property
    def access_clocks(self) -> int:
        """The clocks from one AXI4-Lite access to the next, for a master that never waits."""
        return self.reply_clocks + 3
