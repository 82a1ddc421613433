"""The CD filters' adders against da4ml's, on the paper's chain at 10 bits. Both start from folded samples."""

import numpy as np
from da4ml.cmvm import solve

import fxdsp
from fxdsp.chain.kinds import Kind
from fxdsp.config.export_options import Constants
from fxdsp.fixed.grid import digit_count
from fxdsp.hardware.rtl.cd_sums import cd_sums


def main() -> None:
    plain = 0
    ours = 0
    theirs = 0
    for block in fxdsp.quantize(fxdsp.train(), 10).blocks:
        if block.kind is Kind.CD_FILTER:
            taps = [
                tap
                for tap in zip(block.coefficients[0::2], block.coefficients[1::2], strict=True)
                if any(tap)
            ]
            matrix = np.array([row for re, im in taps for row in ((re, im), (-im, re))], np.float32)
            solution = solve(matrix)
            assert np.array_equal(solution.kernel, matrix)
            theirs += round(solution.cost)
            ours += sum(
                len(s.terms) == 2 and s.stage > 1 for s in cd_sums(block, Constants.ADDERS).graph.registers
            )
            plain += 2 * sum(map(digit_count, block.coefficients)) - 2
    print(f"adders for one polarization: CSD alone {plain}, fxdsp {ours}, da4ml {theirs}")


if __name__ == "__main__":
    main()
