"""The register map. Page 0 is the controller's; step k has page k + 1: counters, then coefficients."""

from dataclasses import dataclass

from fxdsp.fixed.design import FixedChain

CONTROL_WORDS = {"ID_LOW": 0, "ID_HIGH": 1, "CONTROL": 2, "STATUS": 3, "COMMIT_BEAT": 4, "BEATS": 5}
_COUNTER_WORDS = 8


@dataclass(frozen=True)
class RegisterMap:
    """Word addresses, by block name, of each saturation counter and of each bank's first coefficient."""

    word_bits: int
    counters: dict[str, int]
    banks: dict[str, int]

    @classmethod
    def of(cls, design: FixedChain) -> "RegisterMap":
        steps = design.steps
        most = max(sum(len(b.coefficients) for b in step if b.is_rewritable) for step in steps)
        page_bits = (_COUNTER_WORDS + most).bit_length()
        counters, banks = {}, {}
        for number, step in enumerate(steps, 1):
            free = (number << page_bits) + _COUNTER_WORDS
            for place, block in enumerate(step):
                counters[block.name] = (number << page_bits) + place
                if block.is_rewritable:
                    banks[block.name], free = free, free + len(block.coefficients)
        return cls(page_bits + len(steps).bit_length(), counters, banks)

    def writes(self, design: FixedChain) -> list[tuple[int, int]]:
        """Return the byte address and value of every coefficient register, for a design in these formats."""
        return [
            (4 * (self.banks[block.name] + k), value)
            for block in design.blocks
            if block.is_rewritable
            for k, value in enumerate(block.coefficients)
        ]
