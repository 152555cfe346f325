"""Takes passwords and tokens out of addresses, wherever one is shown or stored."""

import re
import shlex
from collections.abc import Iterable
from typing import NamedTuple
from urllib.parse import quote, unquote

HIDDEN = "***"
_HOST_AND_PATH = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]*)(:\d+)?(/.*)?")
_SCHEME = re.compile(r"[A-Za-z][\w+.-]*://")
_URI_SETTING = re.compile(r"(\+*tracking\.uri|--uri)=")
_SHORTEST_SECRET = 4  # A shorter text would be found in every message.


class _Address(NamedTuple):
    scheme: str
    credentials: str
    place: str
    query: str  # With its ? or #.


def _parse(address: str) -> _Address:
    """As urlsplit, which would take a password with an unescaped /, ? or # for a path or a query."""
    scheme = found[0] if (found := _SCHEME.match(address)) else ""
    rest = address[len(scheme) :]
    before, query = _cut_query(rest)
    if before.startswith("/") or not (scheme or re.match(r"[^/]*:.*@", rest)):  # A local file.
        return _Address(scheme, "", before, query)
    is_a_real_query = _HOST_AND_PATH.fullmatch(before.rpartition("@")[2]) and "=" in query.partition("@")[0]
    if "@" in query and not is_a_real_query:
        credentials, _, remainder = rest.rpartition("@")
        return _Address(scheme, credentials, *_cut_query(remainder))
    credentials, _, place = before.rpartition("@")
    return _Address(scheme, credentials, place, query)


def _cut_query(text: str) -> tuple[str, str]:
    before = re.split("[?#]", text, maxsplit=1)[0]
    return before, text[len(before) :]


def redacted(address: str) -> str:
    """The address without its user, password and query."""
    scheme, credentials, place, query = _parse(address)
    return scheme + (f"{HIDDEN}@" if credentials else "") + place + (query[0] + HIDDEN if query else "")


def redacted_command(arguments: Iterable[str]) -> str:
    return shlex.join(map(_redacted_argument, arguments))


def _redacted_argument(argument: str) -> str:
    if setting := _URI_SETTING.match(argument):
        start = len(argument) - len(argument[setting.end() :].lstrip("'\""))
    elif scheme := _SCHEME.search(argument):
        start = scheme.start()
    else:
        return argument
    return argument[:start] + redacted(argument[start:])


def scrubbed(message: str, addresses: Iterable[str]) -> str:
    """A message from elsewhere, which may quote the addresses' secrets in part or in another encoding."""
    secrets: set[str] = set()
    for address in addresses:
        start = found.start() if (found := _SCHEME.search(address)) else 0
        _, credentials, _, query = _parse(address[start:].rstrip("'\"}"))
        values = [pair.rpartition("=")[2] for pair in re.split("[&#]", query[1:])]
        for secret in (credentials, credentials.partition(":")[2], query[1:], *values):
            secrets |= {secret, unquote(secret), quote(secret), quote(secret, safe="")}
    for secret in sorted(secrets, key=len, reverse=True):
        if len(secret) >= _SHORTEST_SECRET:
            message = message.replace(secret, HIDDEN)
    return message
