"""Checks lists of names, and suggests the closest known name for a misspelt one."""

import difflib
from collections.abc import Collection, Iterable

from ..._utils._arrays import is_missing

_MAX_CANDIDATES = 20_000  # difflib takes seconds to compare a name with many more than this.


def checked(what: str, names: Iterable[str]) -> list[str]:
    """``names`` as plain strings. A set is sorted, since its order differs between processes."""
    if isinstance(names, str):
        raise TypeError(f"{what} must be a list of strings, but is one string. Put it in a list.")
    if not isinstance(names, Iterable):
        raise TypeError(f"{what} must be a list of strings, but got {type(names).__name__}.")
    listed = list(names)
    for name in listed:
        if not isinstance(name, str):
            fix = "Leave out missing values." if is_missing(name) else "Convert each with str()."
            raise TypeError(
                f"{what} must be strings, but got {name!r} ({type(name).__name__}). {fix}"
            )
    # For a member of a string enum, str() would give "Colour.RED" instead of its value.
    listed = [str.__str__(name) for name in listed]
    return sorted(listed) if isinstance(names, set | frozenset) else listed


def suggestion(name: str, known: Collection[str]) -> str:
    """The text " Did you mean ...?" with the known names closest to `name`, or "" if none is."""
    wanted = name.casefold().strip()
    pool = known
    if len(known) > _MAX_CANDIDATES:
        # Keep the names of similar length that start or end with the same two letters, since a
        # single typo leaves one end intact. Of those, prefer names with a similar set of letters.
        pool = [
            other
            for other in known
            if abs(len(other) - len(wanted)) <= 2
            and (other[:2].casefold() == wanted[:2] or other[-2:].casefold() == wanted[-2:])
        ]
        pool.sort(key=lambda other: len(set(wanted) ^ set(other.casefold())))
        del pool[_MAX_CANDIDATES:]
    spellings = {other.casefold(): other for other in pool}
    closest = [repr(spellings[match]) for match in difflib.get_close_matches(wanted, spellings)]
    return f" Did you mean {' or '.join(closest)}?" if closest else ""
