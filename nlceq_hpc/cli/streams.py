"""What a command does when its standard output or error cannot be written."""

import contextlib
import errno
import os
import sys
from collections.abc import Iterator
from typing import Any, TextIO

from nlceq_hpc.exceptions import NlceqError


class ReaderGone(BaseException):
    """The reader of standard output, such as `head`, has all that it wants."""


class _Stream:
    """Lost results are an error. Lost progress and warnings are not worth a run."""

    def __init__(self, stream: TextIO | None, holds_results: bool) -> None:
        self._stream, self._holds_results = stream, holds_results

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def write(self, text: str) -> int:
        try:
            if self._stream is None:  # the shell closed it
                raise OSError(errno.EBADF, "it is closed")
            try:
                self._stream.write(text)
            except UnicodeEncodeError:
                plain = text.replace("–", "-").replace("−", "-")
                codec = self._stream.encoding
                self._stream.write(plain.encode(codec, "backslashreplace").decode(codec))
        except OSError as error:
            self._failed(error)
        return len(text)

    def flush(self) -> None:
        try:
            if self._stream is not None:
                self._stream.flush()
        except OSError as error:
            self._failed(error)

    def _failed(self, error: OSError) -> None:
        if self._stream is not None:  # or Python would try the same text again as it exits
            with contextlib.suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        if self._holds_results and isinstance(error, BrokenPipeError):
            raise ReaderGone from None
        if self._holds_results:
            raise NlceqError(f"cannot write to standard output: {error.strerror}") from None


@contextlib.contextmanager
def guarded_streams() -> Iterator[None]:
    results: Any = _Stream(sys.stdout, holds_results=True)
    messages: Any = _Stream(sys.stderr, holds_results=False)
    with contextlib.redirect_stdout(results), contextlib.redirect_stderr(messages):
        yield
