"""A store's location: telling a URL from a path, and hiding a password."""

import os
import re

# This also matches mistyped URLs, which would otherwise become files with a password in their name.
_URL = re.compile(r"://|^\s*postgres(ql)?(\+\w+)?:|^\s*(host|hostaddr|dbname|user|password)\s*=", re.IGNORECASE)
# Both are greedy, because a password that was not percent-encoded can hold any character.
_AS_A_PARAMETER = re.compile(r"((?:^|[?&;\s])\w*password\s*=).*", re.IGNORECASE | re.DOTALL)
_AFTER_THE_USER = re.compile(r"(:/*[^:/]*:).*@", re.DOTALL)
_WITH_NO_HOST = re.compile(r"(://[^:/@\[]*:)(?!\d*(?:[/?,]|$))[^@]*$", re.DOTALL)


def is_url(location: str | os.PathLike[str]) -> bool:
    """Whether it was meant as the address of a server, and not as a path."""
    return bool(_URL.search(os.fspath(location)))


def describe(location: str | os.PathLike[str]) -> str:
    """The location with any password hidden, fit to be printed or logged."""
    text = os.fspath(location)
    if not is_url(text):
        return text
    text = _WITH_NO_HOST.sub(r"\1***", _AS_A_PARAMETER.sub(r"\1***", text))
    return _AFTER_THE_USER.sub(r"\1***@", text, count=1)
