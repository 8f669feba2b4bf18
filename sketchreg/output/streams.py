"""Writing to a stream that the caller opened, such as standard output."""

import errno
import io
import os
from typing import IO, Any


def write_all(stream: IO[bytes], data: Any) -> None:
    """An unbuffered stream may take only a part, and say so in no other way."""
    left = memoryview(data).cast("B")
    while left:
        taken = stream.write(left)
        if taken is None and isinstance(stream, io.RawIOBase):
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN))
        left = left[len(left) if taken is None else taken :]
