"""How the library speaks to its user: one error for bad input, one logger for the rest."""

import logging

log = logging.getLogger("cp4sbi")


class InputError(ValueError):
    """Bad usage or input. The message names the file, the cause and the remedy (exit 2)."""
