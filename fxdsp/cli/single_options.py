"""Refusing an option that is given twice, where Click would keep only the last value."""

from collections import Counter
from typing import Any

from typer.core import TyperCommand


class SingleOptions(TyperCommand):
    """A command whose options may each be given once, but for flags and those that collect their values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        _, _, in_order = self.make_parser(ctx).parse_args(args=list(args))
        for option, count in Counter(in_order).items():
            is_plain_flag = getattr(option, "is_flag", False) and not option.secondary_opts
            if count > 1 and not (option.multiple or is_plain_flag):
                names = " or ".join([*option.opts, *option.secondary_opts])
                ctx.fail(f"{names} is given {count} times, and takes one value. Give it once.")
        return super().parse_args(ctx, args)
