"""A postgresql:// URL, as libpq, a hosting provider or another driver writes it, translated for asyncpg.

Each parameter of the query is entityrt's own, is translated, is dropped, is refused, or goes to asyncpg. Only
parameters that tune another client are dropped. One that asks for protection which asyncpg cannot give is refused.
asyncpg sends what it does not know to the server as a setting, and the server refuses an unknown setting by name.
"""

import os
import re
import ssl
from dataclasses import dataclass, field
from typing import Self
from urllib.parse import parse_qsl, quote, urlencode, urlsplit

from entityrt.errors import StoreError
from entityrt.log.locations import describe

_SCHEMA = re.compile(r"[A-Za-z_][A-Za-z0-9_-]{0,62}")
_HOST = r"(\[[^\]]*\]|[^:,]*)(:\d{0,5})?"
_HOSTS = re.compile(rf"{_HOST}(,{_HOST})*")
_SWITCH = {"true": True, "1": True, "false": False, "0": False}
_LARGEST = 10_000

_TUNING = re.compile(
    r"keepalives(_idle|_interval|_count)?|tcp_user_timeout|load_balance_hosts|sslcompression|client_encoding"  # libpq
    r"|(prepared_)?statement_cache_size|command_timeout|async_fallback|prepare_threshold"  # Python's drivers
    r"|connection_limit|(pool|socket)_timeout|pool|encoding|charset|serverVersion|uselibpqcompat|supa"  # Others
)

_UNSUPPORTED: dict[str, tuple[str | None, tuple[str, ...]]] = {
    "channel_binding": ("PGCHANNELBINDING", ("prefer", "disable")),
    "gssencmode": ("PGGSSENCMODE", ("prefer", "disable")),
    "gssdelegation": ("PGGSSDELEGATION", ("0",)),
    "require_auth": ("PGREQUIREAUTH", ()),
    "requirepeer": ("PGREQUIREPEER", ()),
    "sslcertmode": ("PGSSLCERTMODE", ("allow",)),
    "sslcrldir": ("PGSSLCRLDIR", ()),
    "sslsni": ("PGSSLSNI", ("1",)),
    "sslidentity": (None, ()),
    "sslaccept": (None, ("accept_invalid_certs",)),
}
"""Security parameters that asyncpg lacks, each with its environment variable and the values that demand nothing."""

_SSL_MODES = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_SSL_SPELLINGS = {"true": "require", "1": "require", "no-verify": "require", "false": "disable", "0": "disable"}


@dataclass(frozen=True, slots=True)
class Address:
    dsn: str = field(repr=False)
    shown: str
    """The URL without its password."""
    schema: str
    pool_size: int
    connect_timeout: int
    proxied: bool | None
    """Whether there is a pooling proxy in front of the server. None means that it must be detected."""

    @classmethod
    def parse(cls, url: str) -> Self:
        shown = describe(url)
        try:
            server, options = _split(url)
        except ValueError:
            # The parser's own message could quote part of the password.
            raise StoreError(
                f"{shown} is not a PostgreSQL URL. Write postgresql://user:password@host:port/database, "
                "with any / ? # or % in the password percent-encoded."
            ) from None

        def number(name: str, default: int, least: int) -> int:
            text = options.pop(name, str(default))
            if not (text.isdecimal() and least <= int(text) <= _LARGEST):
                raise StoreError(f"`{name}` in {shown} must be a whole number from {least} to {_LARGEST:,}.")
            return int(text)

        if not _SCHEMA.fullmatch(schema := options.pop("schema", "entityrt")):
            raise StoreError(f"`schema` in {shown} must be a name of at most 63 letters, digits, _ and -.")
        if (proxied := options.pop("pgbouncer", "").lower()) and proxied not in _SWITCH:
            raise StoreError(f"`pgbouncer` in {shown} must be true or false.")
        pool_size = number("pool_size", 10, 4)
        connect_timeout = number("connect_timeout", 5, 0) or _LARGEST  # To libpq, 0 means no limit.
        _refuse_unsupported(options, shown)
        _translate_tls(options, shown)
        return cls(f"{server}?{urlencode(options)}", shown, schema, pool_size, connect_timeout, _SWITCH.get(proxied))


def _split(url: str) -> tuple[str, dict[str, str]]:
    """The part before the query, and the parameters that matter."""
    parts = urlsplit(url)
    login, at, hosts = parts.netloc.rpartition("@")
    if "#" in url or "@" in parts.path or not _HOSTS.fullmatch(hosts):
        raise ValueError
    query = "&".join(filter(None, parts.query.split("&")))
    pairs = parse_qsl(query, keep_blank_values=True, strict_parsing=True)
    options = {name: value for name, value in pairs if not _TUNING.fullmatch(name)}
    if fallback := options.pop("fallback_application_name", None):
        options.setdefault("application_name", fallback)
    # As in libpq, `host` in the query wins. SQLAlchemy repeats it to name several hosts.
    if named := ",".join(value for name, value in pairs if name == "host"):
        options["host"] = named
        if port := re.search(r":(\d+)$", hosts):
            options.setdefault("port", port[1])
        hosts = ""
    elif "port" in options and hosts:
        options["host"], hosts = re.sub(r":\d*(?=,|$)", "", hosts), ""
    elif "hostaddr" in options and not hosts:
        options["host"] = options.pop("hostaddr")
    return f"postgresql://{quote(login, safe=':%')}{at}{hosts}{parts.path}", options


def _refuse_unsupported(options: dict[str, str], shown: str) -> None:
    for name, (variable, harmless) in _UNSUPPORTED.items():
        is_in_url = name in options
        value = options.pop(name) if is_in_url else os.environ.get(variable or "")
        if value and value not in harmless:
            demand = f"`{name}={value}` in {shown}" if is_in_url else f"The variable {variable}={value}"
            raise StoreError(
                f"{demand} asks for a protection that the driver, asyncpg, cannot give. Remove it. To be sure of "
                "the server, use `sslmode=verify-full` with `sslrootcert=system` or the file of its authority."
            )


def _translate_tls(options: dict[str, str], shown: str) -> None:
    """Leave one `sslmode`, the strictest that any spelling asks for, and a real path in `sslrootcert`."""
    asked = {name: value.lower() for name in ("sslmode", "ssl") if (value := options.pop(name, ""))}
    if not asked and (value := os.environ.get("PGSSLMODE", "")):
        asked["PGSSLMODE"] = value
    if options.pop("requiressl", os.environ.get("PGREQUIRESSL")) not in (None, "", "0"):
        asked["requiressl"] = "require"
    modes = {name: _SSL_SPELLINGS.get(value, value) for name, value in asked.items()}
    for name, spelled in modes.items():
        if spelled not in _SSL_MODES:
            raise StoreError(f"`{name}` for {shown} must be one of: {', '.join(_SSL_MODES)}.")
    mode = max(modes.values(), key=_SSL_MODES.index, default=None)

    if options.get("sslrootcert", os.environ.get("PGSSLROOTCERT")) == "system":
        # Anyone can get a certificate from a public authority, so only the host's name proves anything.
        if mode not in (None, "verify-full"):
            raise StoreError(f"`sslrootcert=system` for {shown} needs `sslmode=verify-full`, not {mode}.")
        mode, options["sslrootcert"] = "verify-full", _system_roots(shown)
    elif given := next((name for name in ("sslrootcert", "sslcrl") if options.get(name)), None):
        # asyncpg verifies nothing in the two modes that fall back on plain text.
        if mode in ("allow", "prefer"):
            raise StoreError(f"`{given}` in {shown} has no effect with `sslmode={mode}`. Use `sslmode=verify-full`.")
        mode = mode or "verify-ca"
    if mode:
        options["sslmode"] = mode


def _system_roots(shown: str) -> str:
    if file := ssl.get_default_verify_paths().cafile:
        return file
    raise StoreError(
        f"`sslrootcert=system` for {shown} found no file of trusted certificates on this machine. "
        "Name one in `sslrootcert`, or in the variable SSL_CERT_FILE."
    )
