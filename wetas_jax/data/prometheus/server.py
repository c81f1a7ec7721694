"""The address of a Prometheus server, and the ways in which it may fail to answer."""

import re
import urllib.parse
from typing import NamedTuple

from wetas_jax.base.errors import InputError

PARTIAL_REMEDY = "To go on with what there is, pass --accept_partial."
# These endings are removed from the user's URL, which leaves the server's base address.
_ENDPOINT = re.compile(r"(/api/v1(/query(_range)?)?|/graph|/query)?/*$")


class UnavailableError(InputError):
    """The server gave no answer, and may give one later."""


class SlowError(UnavailableError):
    """The answer took too long. A query over a shorter range may succeed."""


class EvaluationError(InputError):
    """The server could not evaluate a valid query on the data of this range."""


class TooLargeError(EvaluationError):
    """The range holds more than the server allows in one query."""


class Address(NamedTuple):
    """The parts of --prometheus. Only `url` may be logged or stored."""

    url: str
    login: tuple[str, str] | None
    parameters: dict[str, str]  # The URL's query parameters, from which some servers take a tenant or a key.


def address(text: str) -> Address:
    """Splits the value of --prometheus into its parts. No error repeats the text, since it may hold a password."""
    try:
        parts = urllib.parse.urlsplit(text.strip() if "://" in text else f"http://{text.strip()}")
        is_valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        is_valid = False
    if not is_valid or "@" in parts.path + parts.query + parts.fragment:
        raise InputError(
            "--prometheus is not a URL such as http://localhost:9090. In a password, write special characters with "
            "percent signs, such as %2F for a slash."
        )
    user, password = (urllib.parse.unquote(one or "") for one in (parts.username, parts.password))
    url = f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{_ENDPOINT.sub('', parts.path)}"
    return Address(url, (user, password) if user or password else None, dict(urllib.parse.parse_qsl(parts.query)))
