"""Talks to Prometheus' HTTP API, and turns each way in which that fails into one message."""

import base64
import contextlib
import html
import json
import logging
import os
import re
import threading
from typing import Any
from urllib.parse import quote, quote_plus

import requests
import urllib3
from requests.adapters import HTTPAdapter

from wetas_jax.base.errors import InputError
from wetas_jax.base.logs import Once
from wetas_jax.data.prometheus.server import (
    PARTIAL_REMEDY,
    EvaluationError,
    SlowError,
    TooLargeError,
    UnavailableError,
    address,
)

TOKEN_VARIABLE = "WETAS_PROMETHEUS_TOKEN"
HEADERS_VARIABLE = "WETAS_PROMETHEUS_HEADERS"

_LOG = logging.getLogger(__name__)
_PASSING = (408, 429, 500, 502, 503, 504)  # The HTTP statuses of faults that may go away.
_RETRY = urllib3.Retry(
    total=3,
    other=0,  # A certificate that was refused would be refused again.
    backoff_factor=0.5,
    status_forcelist=_PASSING,
    allowed_methods=None,
    raise_on_status=False,
    retry_after_max=60,
)
# The connection's timeout is the server's own times this factor, so that the server has time to say what went wrong.
_GRACE = 1.25
_LONGEST_GET = 2000  # A query of more characters is sent by POST, since proxies limit the length of a URL.
_MOST_WARNINGS = 20  # At most this many of the server's warnings are logged.
_TOO_LARGE = re.compile(
    r"too many (samples|chunks)|maximum resolution|exceed(s|ed)? the .*(limit|maximum)|more than .* samples|"
    r"limit .*violated",
    re.IGNORECASE,
)


class _Session(requests.Session):
    def __init__(self, headers: dict[str, str]) -> None:
        super().__init__()
        self.headers.update(headers)
        self._private = list(headers)

    def rebuild_auth(self, prepared_request: requests.PreparedRequest, response: requests.Response) -> None:
        super().rebuild_auth(prepared_request, response)
        is_elsewhere = self.should_strip_auth(response.url, prepared_request.url or "")
        for name in self._private if is_elsewhere else ():
            prepared_request.headers.pop(name, None)


class Server:
    """A connection to a Prometheus server. `timeout` is the number of seconds that it may take over one query."""

    def __init__(self, url: str, timeout: float, *, accepts_partial: bool = False) -> None:
        self.url, login, self._parameters = address(url)
        self._timeout, self._accepts_partial, self._logged = timeout, accepts_partial, set[tuple]()
        self._token = os.environ.get(TOKEN_VARIABLE, "").strip()
        if not re.fullmatch(r"[!-~]*", self._token):
            raise InputError(f"{TOKEN_VARIABLE} holds a space or a special character. Set it to the token alone.")
        if self._token and login:
            raise InputError(f"--prometheus has a user or a password, and {TOKEN_VARIABLE} is set. Keep one of them.")
        headers = _headers(os.environ.get(HEADERS_VARIABLE, ""))
        self._secrets = _secrets(self._token, login, self._parameters | headers)
        # When a redirect leads to another host, requests removes the header that carries the token or the password.
        self._session = _Session(headers)
        self._session.auth = self._with_token if self._token else login and _basic(*login)
        for scheme in ("http://", "https://"):
            self._session.mount(scheme, HTTPAdapter(max_retries=_RETRY))

    def now(self) -> int:
        """Returns the server's time in milliseconds.

        Its samples are dated by that clock, which may differ from ours.
        """
        try:
            result = self._ask("query", {"query": "time()"})
        except EvaluationError as error:  # This query reads no data, so the fault is the server's own.
            raise UnavailableError(str(error)) from None
        try:
            # Some servers answer a scalar as a vector with one entry.
            return round(1000 * float((result[0]["value"] if isinstance(result[0], dict) else result)[1]))
        except (LookupError, TypeError, ValueError, OverflowError):
            raise self.stranger("its answer to time() is not a time") from None

    def matrix(self, query: str, first: int, last: int, step: int) -> list[Any]:
        """Returns the results of a range query. The times and the step are in milliseconds."""
        times = {"start": f"{first / 1000:.3f}", "end": f"{last / 1000:.3f}", "step": f"{step / 1000:.3f}"}
        return self._ask("query_range", {"query": query, **times})

    def close(self) -> None:
        self._session.close()

    def stranger(self, evidence: str) -> InputError:
        """Returns the error for a server that does not answer like Prometheus."""
        return InputError(
            f"{self.url} does not answer like Prometheus: {evidence}. Pass the address of Prometheus' own web page, "
            "such as http://localhost:9090, with its path prefix if it has one."
        )

    def _with_token(self, request: requests.PreparedRequest) -> requests.PreparedRequest:
        request.headers["Authorization"] = f"Bearer {self._token}"
        return request

    def _ask(self, endpoint: str, asked: dict[str, str]) -> list[Any]:
        response = self._fetch(
            f"{self.url}/api/v1/{endpoint}", self._parameters | asked | {"timeout": f"{self._timeout:.3f}"}
        )
        try:
            content = response.json()
        except (ValueError, RecursionError):
            content = None
        content = content if isinstance(content, dict) else {}
        if not response.ok or content.get("status") == "error":
            raise self._refusal(response, content, asked["query"])
        if not (isinstance(data := content.get("data"), dict) and isinstance(data.get("result"), list)):
            raise self.stranger(f"it sent {self._quoted(response.text, 60)}")
        warnings = content["warnings"] if isinstance(content.get("warnings"), list) else []
        # PromQL's own remarks are about the query. Any other warning says that some store did not answer.
        causes = [self._quoted(one) for one in warnings if not str(one).startswith("PromQL")]
        if (causes or content.get("isPartial")) and not self._accepts_partial:
            cause = f": {causes[0]}" if causes else ""
            raise UnavailableError(f"{self.url} gave only a part of the answer{cause}. {PARTIAL_REMEDY}")
        with Once(__name__, self._logged):
            for warning in warnings if len(self._logged) < _MOST_WARNINGS else ():
                _LOG.warning("Prometheus warns: %s", self._quoted(warning))
        return data["result"]

    def _fetch(self, url: str, asked: dict[str, str]) -> requests.Response:
        """A socket's timeout starts anew with each byte, so a timer ends an answer that trickles in."""
        limit, is_long = _GRACE * self._timeout, len(asked["query"]) > _LONGEST_GET
        options: dict[str, Any] = {"data" if is_long else "params": asked, "timeout": limit, "stream": True}
        slow = SlowError(f"{self.url} did not answer in {self._timeout:g}s. Narrow the query, or raise --timeout.")
        is_cut, timer = threading.Event(), None
        try:
            with self._session.request("POST" if is_long else "GET", url, **options) as response:
                (timer := threading.Timer(limit, _cut_off, [response, is_cut])).start()
                response.content  # ruff: ignore[useless-expression]
                if is_cut.is_set():
                    raise slow
                return response
        except (requests.RequestException, urllib3.exceptions.HTTPError) as error:
            raise (slow if is_cut.is_set() else self._unreached(error, slow)) from None
        finally:
            if timer:
                timer.cancel()

    def _refusal(self, response: requests.Response, content: dict[str, Any], query: str) -> InputError:
        """Returns the error for a response in which the server reports a failure."""
        status = response.status_code
        said = self._quoted(content.get("error") or response.text or response.reason)
        if status in (401, 403):
            is_withheld = response.history and self._session.auth and "Authorization" not in response.request.headers
            remedy = f"Set {TOKEN_VARIABLE} to a valid bearer token, or put a valid user and password in the URL."
            if is_withheld:
                remedy = "It redirects to another host, which gets no token or password. Pass that host's URL."
            return InputError(f"{self.url} refuses access (status {status}). {remedy}")
        if content.get("errorType") == "timeout" or status == 504:
            return SlowError(f"{self.url} gave up on {query!r}: {said}. Narrow the query, or raise --timeout.")
        if status == 413 or _TOO_LARGE.search(said):
            return TooLargeError(f"{query!r} is too large for {self.url}: {said}. Narrow it to fewer series.")
        if status in _PASSING:
            return UnavailableError(
                f"{self.url} is unavailable (status {status}): {said}. Check that it has started up."
            )
        if status == 422:
            return EvaluationError(f"Prometheus could not evaluate {query!r}: {said}. Correct --query.")
        if content.get("status") == "error":
            return InputError(f"Prometheus refuses {query!r}: {said}. Correct --query.")
        return self.stranger(f"it gave status {status} and {self._quoted(response.text, 60)}")

    def _unreached(self, error: BaseException, slow: SlowError) -> InputError:
        """Returns the error for a request that got no response.

        It quotes only the root cause, since the message of requests includes the whole URL and its inner classes.
        """
        causes = [error]
        while cause := causes[-1].__cause__ or causes[-1].__context__:
            causes.append(cause)
        if any(isinstance(one, urllib3.exceptions.ReadTimeoutError) for one in causes):
            return slow
        reason = self._quoted(getattr(causes[-1], "strerror", None) or str(causes[-1]))
        if isinstance(error, requests.exceptions.SSLError):
            return InputError(
                f"There is no secure connection to {self.url}: {reason}. Use http:// if the server has no TLS, or "
                "name the file of its certificate authority in REQUESTS_CA_BUNDLE."
            )
        return UnavailableError(f"Cannot reach {self.url}: {reason}. Check the URL, and that the server is running.")

    def _quoted(self, said: object, most: int = 300) -> str:
        """Returns the server's text quoted on one line, with our secrets hidden: a proxy may repeat the request."""
        return repr(" ".join(self._secrets.sub("***", str(said)).split())[:most])


def _cut_off(response: requests.Response, is_cut: threading.Event) -> None:
    is_cut.set()
    with contextlib.suppress(OSError, ValueError, RuntimeError):  # The answer has just ended.
        response.raw.shutdown()


def _headers(text: str) -> dict[str, str]:
    """Returns the headers in lines such as "X-Scope-OrgID: team-a"."""
    found = [
        re.fullmatch(r"\s*([\w-]+) *: *([ -~]*?)\s*", line, re.ASCII) for line in text.splitlines() if line.strip()
    ]
    if None in found:
        raise InputError(f"{HEADERS_VARIABLE} must have a line for each header, such as 'X-Scope-OrgID: team-a'.")
    return {one[1]: one[2] for one in found if one}


def _secrets(token: str, login: tuple[str, str] | None, parameters: dict[str, str]) -> re.Pattern[str]:
    """Returns a pattern for all that a request must keep secret, in each spelling that a server may repeat."""
    # A short value such as "1" is hidden only beside its name. A user without a password is itself a key.
    plain = [token, *(value if len(value) > 3 else f"{name}={value}" for name, value in parameters.items())]
    if login:
        plain += [login[1] or login[0], base64.b64encode(":".join(login).encode(errors="replace")).decode()]
    spellings = {spell(one) for one in plain if one for spell in (str, quote, quote_plus, html.escape, _in_json)}
    return re.compile("|".join(map(re.escape, sorted(spellings, key=len, reverse=True))) or "(?!)")


def _in_json(text: str) -> str:
    return json.dumps(text)[1:-1]


def _basic(user: str, password: str) -> requests.auth.HTTPBasicAuth:
    """Returns basic authentication in UTF-8, as Prometheus expects. requests would encode text as Latin-1."""
    return requests.auth.HTTPBasicAuth(user.encode(errors="replace"), password.encode(errors="replace"))
