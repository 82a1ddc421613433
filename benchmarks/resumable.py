"""What lets a long benchmark go on after an interruption: its streams and results stay in a folder."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

Result = dict[str, Any]
Rows = dict[str, list[Callable[[], Result]]]
"""Each row's measurement, for each fibre."""


def kept(path: Path, kind: Any, make: Callable[[], Any]) -> Any:
    if not path.exists():
        make().save(path)
    return kind.load(path)


def measure(rows: Rows, path: Path, only: str) -> None:
    """Print the rows that have `only` in their name, and measure what the file lacks of them."""
    results: dict[str, dict[str, Result]] = json.loads(path.read_text()) if path.exists() else {}
    for name, cases in rows.items():
        if only not in name:
            continue
        for seed, case in enumerate(cases):
            if str(seed) not in results.setdefault(name, {}):
                results[name][str(seed)] = case()
                path.with_suffix(".new").write_text(json.dumps(results, indent=1))
                path.with_suffix(".new").replace(path)
        found = list(results[name].values())
        columns = (f"{key} {', '.join(_text(result.get(key)) for result in found)}" for key in found[0])
        print(f"{name}: {'; '.join(columns)}", flush=True)


def _text(value: Any) -> str:
    return f"{value:.2f}" if isinstance(value, float) else str(value)
