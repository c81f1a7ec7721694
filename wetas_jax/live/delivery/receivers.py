"""What a webhook and Alertmanager are sent, and how."""

import datetime
import html
import os
import re
import time
import urllib.parse
from collections.abc import Sequence
from typing import Any

import requests

from wetas_jax.base.errors import InputError
from wetas_jax.live.delivery.outbox import Letter
from wetas_jax.live.troubles import BEGINNINGS, Event

_TIMEOUT = 10
_EXPIRY = 240  # Alertmanager resolves an alert that it has not heard of for this many seconds.
_ABOUT_THE_EVENT = (400, 413, 422)  # Any other status says that the receiver would refuse every event.
_HEADLINES = {
    "open": "Anomaly in {}",
    "close": "The anomaly in {} is over",
    "cancel": "The alert for {} is taken back",
    "trouble": "Cannot judge {}",
    "recovered": "The trouble with {} is over",
}


class UndeliveredError(Exception):
    """A receiver did not take a request. The message holds no secret."""


class RejectedError(UndeliveredError):
    """The receiver works, but refuses this very event."""


class Webhook:
    kind = "webhook"
    repeats_after = 0  # The seconds after which a firing alert is sent again, or 0 for never.

    def __init__(self, url: str) -> None:
        try:
            parts = urllib.parse.urlsplit(url := url.strip())
            requests.Request("POST", url).prepare()
        except (ValueError, requests.RequestException):
            parts = None
        if not parts or parts.scheme not in ("http", "https"):
            raise InputError(f"--{self.kind} is not a URL that begins with http:// or https://.")
        # The path of a chat's hook is its secret.
        self.name, self._url = f"The {self.kind} at {parts.netloc.rpartition('@')[2]}", self._endpoint(parts)
        self._session, variable = requests.Session(), f"WETAS_{self.kind.upper()}_TOKEN"
        if not re.fullmatch(r"[!-~]*", token := os.environ.get(variable, "").strip()):
            raise InputError(f"{variable} holds a space or a special character. Set it to the token alone.")
        self._session.headers.update({"Authorization": f"Bearer {token}"} if token else {})

    def send(self, letters: Sequence[Letter]) -> None:
        try:
            # The answer's body is not read, so that it cannot trickle in or repeat a secret.
            options: dict[str, Any] = {"timeout": _TIMEOUT, "allow_redirects": False, "stream": True}
            with self._session.post(self._url, json=self._body(letters), **options) as response:
                status = response.status_code
        except (requests.RequestException, ValueError) as error:
            raise UndeliveredError(f"{self.name} cannot be reached ({type(error).__name__}).") from None
        if status // 100 != 2:
            raise (RejectedError if status in _ABOUT_THE_EVENT else UndeliveredError)(
                f"{self.name} gave status {status}."
            )

    def _endpoint(self, parts: urllib.parse.SplitResult) -> str:
        return parts.geturl()

    def _body(self, letters: Sequence[Letter]) -> Any:
        return letters[0].event


class Alertmanager(Webhook):
    kind = "alertmanager"
    repeats_after = 60

    def _endpoint(self, parts: urllib.parse.SplitResult) -> str:
        return parts._replace(path=parts.path.rstrip("/").removesuffix("/api/v2/alerts") + "/api/v2/alerts").geturl()

    def _body(self, letters: Sequence[Letter]) -> Any:
        return [_alert(event, since) for _, event, since in letters]


def sentence(event: Event) -> str:
    """Returns an event as a message for a person."""
    text = _HEADLINES[event["event"]].format(event["series"])
    text += f" (from {event['start_time']})" if "start_time" in event else ""
    if event["event"] in ("cancel", "recovered"):
        return f"{text}."
    told = [f"{'it ' * ('trouble' in event)}{event['reason']}".rstrip(".")]
    told += [f"{name.capitalize()}: {event[name]}" for name in ("kind", "resembles") if event.get(name)]
    return f"{text}: {'. '.join(told)}."


def with_text(event: Event) -> Event:
    """Adds the field that a chat shows. In it, no name or note can mention anybody or hide a link."""
    text = html.escape(sentence(event), quote=False)
    return event | {"text": text.replace("@", "@\N{WORD JOINER}").replace("](", "]\N{WORD JOINER}(")}


def _alert(event: Event, since: float) -> dict[str, Any]:
    """An alert is its set of labels, so all that may change goes into its annotations."""
    labels = {"alertname": "WetasTrouble" if "trouble" in event else "WetasAnomaly"}
    labels |= {name: event[name] for name in ("series", "id", "trouble") if name in event}
    notes = {name: value for name, value in event.items() if name not in (*labels, "text")} | {
        "summary": sentence(event)
    }
    until = time.time() + _EXPIRY if event["event"] in BEGINNINGS else max(time.time() - 1, since)
    starts, ends = (datetime.datetime.fromtimestamp(one, datetime.UTC).isoformat() for one in (since, until))
    return {"labels": _texts(labels), "annotations": _texts(notes), "startsAt": starts, "endsAt": ends}


def _texts(fields: dict[str, Any]) -> dict[str, str]:
    return {name: str(value).encode(errors="backslashreplace").decode() for name, value in fields.items()}
