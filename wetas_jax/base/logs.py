"""Keeps secrets out of the log, and keeps it short where the same work is repeated for each piece of an input."""

import logging
import re

_LOGIN = re.compile(r"(?<=\w:/)(/?)[^\s'\"]*@")  # A path drops one of a URL's two slashes.
_PARAMETERS = re.compile(r"(\w:/[^\s?'\"]*\?)[^\s'\"]+")


def without_secrets(text: str) -> str:
    """Hides the user, the password and the parameters of each URL in a text."""
    return _PARAMETERS.sub(r"\1***", _LOGIN.sub(r"\1***@", text))


class Once(logging.Handler):
    """A context in which the loggers below `name` give each message only once.

    Messages that differ only in their numbers count as the same.
    """

    def __init__(self, name: str, said: set[tuple] | None = None) -> None:
        """`said` remembers the messages, and may be shared with an earlier use."""
        super().__init__()
        self._logger, self._said = logging.getLogger(name), set() if said is None else said

    def __enter__(self) -> None:
        self._before = self._logger.handlers, self._logger.propagate
        self._logger.handlers, self._logger.propagate = [self], False

    def __exit__(self, *_: object) -> None:
        self._logger.handlers, self._logger.propagate = self._before

    def emit(self, record: logging.LogRecord) -> None:
        if (key := (record.msg, *(one for one in record.args or () if isinstance(one, str)))) in self._said:
            return
        self._said.add(key)
        handlers, propagates = self._before
        for handler in handlers:
            handler.handle(record)
        if propagates and self._logger.parent:
            self._logger.parent.callHandlers(record)
