"""The errors that a user can act on. Commands print them as one line, without a traceback."""


class InputError(ValueError):
    """A file, table or setting cannot be used. The message names the cause and the remedy."""


class DivergenceError(ArithmeticError):
    """Training left the finite numbers. The message names the settings to change."""
