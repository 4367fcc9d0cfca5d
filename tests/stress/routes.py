"""Which algorithm gave an answer."""

import logging
from contextlib import contextmanager
from logging.handlers import BufferingHandler

_logger = logging.getLogger("randnla")


@contextmanager
def recorded():
    """Yield a list, which on leaving holds the last route that was logged, if any was."""
    handler, level, last = BufferingHandler(10**6), _logger.level, []
    _logger.addHandler(handler)
    _logger.setLevel(logging.INFO)
    try:
        yield last
    finally:
        _logger.removeHandler(handler)
        _logger.setLevel(level)
        last.extend(_name(record.args[-2]) for record in handler.buffer[-1:])


def answered(result):
    """Log the algorithm of a result, as a function would: the chosen one may have handed over."""
    _logger.info("%r: %s", result.algorithm, "it gave the answer")
    return result


def _name(algorithm):
    name = type(algorithm).__name__
    return name + "+sketch" * (name == "NormalLstsq" and algorithm.sketch is not None)
