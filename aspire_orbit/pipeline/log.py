"""Showing the package's log, for `--verbose`."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def printed_log(is_wanted: bool) -> Iterator[None]:
    """Prints the records of the `aspire_orbit` logger on standard error, while the block runs."""
    if not is_wanted:
        yield
        return
    logger, handler = logging.getLogger("aspire_orbit"), logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    # Importing ASPIRE disables the loggers that exist by then.
    names = [name for name in logging.root.manager.loggerDict if name.startswith(logger.name)]
    were_disabled = [each for each in map(logging.getLogger, names) if each.disabled]
    level, propagates = logger.level, logger.propagate
    for each in were_disabled:
        each.disabled = False
    logger.setLevel(logging.INFO)
    logger.propagate = False  # ASPIRE's handler would print each record again.
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagates
        for each in were_disabled:
            each.disabled = True
