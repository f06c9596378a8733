"""Failures that say nothing about the point at which they happened."""

import errno
import re
from enum import Enum, auto

# Matched against the text of an error, since a wrapper or a program's output keeps nothing else.
RESOURCE_TEXT = re.compile(
    rf"\[Errno ({errno.ENOSPC}|{errno.EDQUOT})\]"
    r"|no space left on device|disk quota exceeded|not enough space on the disk|disk (is )?full"
    r"|read-only file system|stale (nfs )?file handle|too many open files"
    r"|licen[cs]e_?(error|exception)"
    r"|\b(no|lost|invalid|expired|missing|out of|check ?out|obtain|acquire|connect|reach)"
    r"( \w+){0,2} licen[cs]es?\b"
    r"|\blicen[cs](es?|ing)( \w+){0,3}"
    r" (error|fail\w*|expired|denied|lost|down|unavailable|unreachable|not \w+|in use)\b",
    re.IGNORECASE,
)
# How subprocess, `Program` and a shell report a program that a scheduler's signal has ended.
SIGNAL_TEXT = re.compile(
    r"(died with <Signals\.|killed by )SIG(TERM|HUP|INT|USR[12])|exit status (129|143)\b"
)


class Outage(RuntimeError):
    """A call could not be made. Its point stays pending, and the run stops, ready to resume."""


class Fault(Enum):
    """What a failed call is put down to."""

    POINT = auto()
    RESOURCE = auto()  # a disk or a licence, which may be back for the next attempt
    SIGNAL = auto()  # from outside, unless it comes at this point every time
    OUTAGE = auto()  # no further call can be made


def fault_of(error: BaseException, causes: str) -> Fault:
    """Judge an error of the user's function by its kind, and by the text of all its causes."""
    if isinstance(error, Outage):
        return Fault.OUTAGE
    if RESOURCE_TEXT.search(causes):
        return Fault.RESOURCE
    return Fault.SIGNAL if SIGNAL_TEXT.search(causes) else Fault.POINT
