"""Removes API keys from errors and prompts before they are stored. A provider's error may quote a bad key."""

import os
import re
import traceback
from collections.abc import Callable

REDACTED = "[redacted]"

_SECRET_VARIABLE = re.compile(r"KEY|TOKEN|SECRET|PASSWORD|CREDENTIAL", re.IGNORECASE)
_SECRET_SHAPE = re.compile(r"\bsk-[\w*-]{8,}|(?<=Bearer )[\w.~+/=-]{8,}|(?<=://)[^/\s:@]+:[^/\s@]+(?=@)")
_SHORTEST_KEY = 8
"""A shorter value is a flag or a count, and would match by chance."""
_KEPT_AT_EACH_END = 50_000
"""Only the two ends of a long error are stored, so its middle does not have to be searched."""

_known_keys: set[str] = set()


def register_keys(model: object) -> None:
    """Remember the keys that a model was given in code, so that `redact` removes them too."""
    client = getattr(getattr(model, "provider", None), "client", None)
    _known_keys.update(key for name in ("api_key", "auth_token") if isinstance(key := getattr(client, name, None), str))
    for inner in getattr(model, "models", ()):
        register_keys(inner)


def _head_and_tail(text: str) -> str:
    return text if len(text) <= 2 * _KEPT_AT_EACH_END else f"{text[:_KEPT_AT_EACH_END]}…{text[-_KEPT_AT_EACH_END:]}"


def redact(text: str) -> str:
    return redactor()(_head_and_tail(text))


def redactor() -> Callable[[str], str]:
    """A function that removes the keys which are known now from a text of any length."""
    keys = {*_known_keys, *(value for name, value in os.environ.items() if _SECRET_VARIABLE.search(name))}
    longest_first = sorted(
        (key for key in set(map(str.strip, keys)) if len(key) >= _SHORTEST_KEY), key=len, reverse=True
    )

    def remove(text: str) -> str:
        for key in longest_first:
            text = text.replace(key, REDACTED)
        may_match = "sk-" in text or "Bearer " in text or "://" in text  # This is far quicker than the search.
        return _SECRET_SHAPE.sub(REDACTED, text) if may_match else text

    return remove


def contains_key(error: BaseException) -> bool:
    """Whether there is a key in the error's text, or in that of one which led to it."""
    trace = "".join(traceback.format_exception(error))
    return redact(trace) != _head_and_tail(trace)
