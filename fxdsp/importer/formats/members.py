"""The names of the members of MATLAB's cell arrays and struct arrays, in either of its formats."""


def member_name(name: str, index: int, count: int, brackets: str) -> str:
    """Name an element as MATLAB does: rx{2} in a cell array, and wfm(2) in a struct array."""
    opening, closing = tuple(brackets)
    return name if count == 1 else f"{name}{opening}{index + 1}{closing}"
