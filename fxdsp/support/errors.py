"""The errors that fxdsp reports to its users."""


class FxdspError(Exception):
    """Bad input or a missing tool. The message names the cause and the remedy.

    Attributes:
        exit_status: What the command line exits with, which is 2.
    """

    exit_status = 2


class CheckFailed(FxdspError):
    """The input was usable, but the result did not pass: training diverged, or the Verilog differs.

    Attributes:
        exit_status: What the command line exits with, which is 1.
    """

    exit_status = 1
