"""Lets a path be typed as it is, although Hydra's grammar wants quotes around many."""

import os
import re

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

PATH_KEYS = ("resume", "init", "data.path", "data.keys")
_NAME_KEYS = ("data.name", "data.keys_name")
_DIRECTORY_KEYS = ("hydra.run.dir", "hydra.sweep.dir")

_OWN_SYNTAX = re.compile(r"|null|['\"].*|.*\$\{.*", re.DOTALL)  # Quotes, or an interpolation.
_FUNCTION = re.compile(r"(choice|glob|range|shuffle|sort|str|tag)\(.*\)", re.DOTALL)


def quoted(override: str, may_sweep: bool = False) -> str:
    """A file that exists is taken literally. Otherwise lists and escapes mean what Hydra says."""
    typed_key, _, value = override.partition("=")
    key = typed_key.lstrip("+")
    if key not in (*PATH_KEYS, *_NAME_KEYS, *_DIRECTORY_KEYS) or _OWN_SYNTAX.fullmatch(value):
        return override
    is_single = key in _DIRECTORY_KEYS or (key in _NAME_KEYS and not may_sweep)
    if is_single or os.path.exists(os.path.expanduser(value)):
        return f"{typed_key}={in_quotes(value)}"
    if _FUNCTION.fullmatch(value) or (re.search(r"\\[,= ]|,\s*['\"]", value) and _parses(value)):
        return override
    return f"{typed_key}=" + ",".join(in_quotes(part.strip()) for part in value.split(","))


def in_quotes(text: str) -> str:
    # Hydra reads backslashes as escapes only where a quotation mark follows them.
    return "'" + re.sub(r"(\\*)('|$)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text) + "'"


def _parses(value: str) -> bool:
    try:
        OverridesParser.create().parse_rule(f"key={value}", "override")
    except HydraException:
        return False
    return True
