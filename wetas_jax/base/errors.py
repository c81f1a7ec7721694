"""The one exception that a user's mistake raises."""


class InputError(ValueError):
    """Bad data, settings or paths. The message names the cause and the remedy."""
