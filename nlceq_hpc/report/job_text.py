"""Write a solution's settings as the TOML job that reproduces it."""

import json
import re
from collections.abc import Mapping
from typing import Any

from nlceq_hpc.problem.schema import plain
from nlceq_hpc.problem.settings import Settings


def job_text(job: Mapping[str, Any]) -> str:
    """Leave out the settings that are at their defaults."""
    defaults, tables = plain(Settings()), []
    for table, settings in job.items():
        usual = defaults.get(table, {})
        changed = {k: v for k, v in settings.items() if k not in usual or v != usual[k]}
        lines = [f"{_key(key)} = {_value(value)}" for key, value in changed.items()]
        if lines:
            tables.append("\n".join([f"[{_key(table)}]", *lines]))
    return "\n\n".join(tables) + "\n"


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{_key(k)} = {_value(v)}' for k, v in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_value, value))}]"
    return repr(value) if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
