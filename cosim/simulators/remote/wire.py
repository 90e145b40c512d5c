"""Reading mosaik's messages: a four-byte length, then JSON [kind, id, content].

mosaik's own channel waits for ever on a reset connection or a garbled message. Reading the
frames here turns both into an error that can name the inverter.
"""

import json
from typing import Any

HEADER_BYTES = 4
LARGEST_MESSAGE = 4_000_000


class ProtocolError(Exception):
    """The other end does not speak mosaik's protocol."""


def body_length(header: bytes) -> int:
    if (length := int.from_bytes(header, "big")) > LARGEST_MESSAGE:
        raise ProtocolError
    return length


def parse(body: bytes) -> tuple[int, int, Any]:
    try:
        kind, number, content = json.loads(body)
    except (ValueError, TypeError, RecursionError):
        raise ProtocolError from None
    return kind, number, content
