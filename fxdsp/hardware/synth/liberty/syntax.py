"""Liberty's syntax: nested groups, each with simple attributes (`a : 1;`) and complex ones (`a (1, 2);`)."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

_IGNORED = re.compile(r'("[^"]*")|/\*.*?\*/|//[^\n]*', re.DOTALL)
_CONTINUATION = re.compile(r"\\[ \t]*\n")
_STATEMENT = re.compile(
    r"""\s*(?:
        (?P<name>[\w.]+) \s* (?:
            : \s* (?P<value>"[^"]*"|[^;\n}]*)
            | \( (?P<arguments>(?:"[^"]*"|[^")])*+) \) \s* (?P<opens>\{)?
        )
        | (?P<closes>\})
    )[\s;]*""",
    re.VERBOSE,
)
_ARGUMENT = re.compile(r'"([^"]*)"|([^,\s]+)')


class LibertyError(Exception):
    """What is wrong with a library. The caller adds which file it is."""


@dataclass
class Group:
    """`kind (names) { ... }`. Values are without their quotes."""

    kind: str
    names: list[str]
    simple: dict[str, str] = field(default_factory=dict)
    complex: dict[str, list[str]] = field(default_factory=dict)
    groups: list["Group"] = field(default_factory=list)

    @property
    def name(self) -> str:
        return self.names[0] if self.names else ""

    def all(self, *kinds: str) -> list["Group"]:
        return [group for group in self.groups if group.kind in kinds]

    def first(self, *kinds: str) -> "Group | None":
        return next(iter(self.all(*kinds)), None)

    def descendants(self) -> Iterator["Group"]:
        for group in self.groups:
            yield group
            yield from group.descendants()

    def number(self, attribute: str, default: float | None = None) -> float:
        if attribute not in self.simple and default is not None:
            return default
        try:
            return float(self.simple[attribute])
        except (KeyError, ValueError):
            raise LibertyError(f"its {self.kind} {self.name} has no number for {attribute}") from None

    def lines(self) -> Iterator[str]:
        yield f"{self.kind} ({', '.join(map(_quoted, self.names))}) {{"
        for name, value in self.simple.items():
            yield f"{name} : {_quoted(value)};"
        for name, values in self.complex.items():
            yield f"{name} ({', '.join(map(_quoted, values))});"
        for group in self.groups:
            yield from group.lines()
        yield "}"


def _quoted(value: str) -> str:
    is_word_or_number = re.fullmatch(r"[A-Za-z_]\w*|-?\d+(\.\d+)?", value, re.ASCII)
    return value if is_word_or_number else f'"{value}"'


def parse(text: str) -> Group:
    """Return the group `library`."""
    text = re.sub(r"\r\n?", "\n", text)
    text = _CONTINUATION.sub(" ", _IGNORED.sub(lambda found: found[1] or "\n" * found[0].count("\n"), text))
    text = text.rstrip()
    open_groups = [Group("file", [])]
    place = 0
    while place < len(text):
        statement = _STATEMENT.match(text, place)
        if not statement or (statement["closes"] and len(open_groups) == 1):
            raise LibertyError(f"this is not Liberty: {text[place:].strip()[:40]!r}")
        place = statement.end()
        group = open_groups[-1]
        if statement["closes"]:
            open_groups.pop()
        elif statement["value"] is not None:
            group.simple[statement["name"]] = statement["value"].strip().strip('"')
        elif statement["opens"]:
            group.groups.append(Group(statement["name"], _arguments(statement["arguments"])))
            open_groups.append(group.groups[-1])
        else:
            group.complex[statement["name"]] = _arguments(statement["arguments"])
    if len(open_groups) > 1:
        raise LibertyError(f"it is cut short, inside {open_groups[-1].kind} {open_groups[-1].name}")
    libraries = open_groups[0].all("library")
    if len(libraries) != 1:
        raise LibertyError(f"it has {len(libraries)} library groups, and must have one")
    return libraries[0]


def _arguments(text: str) -> list[str]:
    return [quoted or bare for quoted, bare in _ARGUMENT.findall(text)]
