"""A site's record of all that it was asked and answered, as JSON lines."""

import json
import os
import stat
from datetime import UTC, datetime

from keyfold._models import Path
from keyfold.errors import FileError, SettingError

VERSION = 1
DEFAULT_PATH = "keyfold-stats.jsonl"


class Log:
    """Appends to a file that only its owner can read. Without a path, it keeps nothing."""

    def __init__(self, path: Path | None, site: str | None) -> None:
        if not isinstance(path, str | os.PathLike | None):
            raise SettingError(f"log must be a path, or None for no log, not {path!r}")
        self._path = None if path is None else os.path.abspath(path)
        self._site = site

    def write(self, event: str, **details: object) -> None:
        """Returns once the entry is on disk, or raises `FileError`."""
        if self._path is None:
            return
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        entry = {"version": VERSION, "time": time, "site": self._site, "event": event}
        # JSON escapes all but printable ASCII, so no text can forge a line or drive a terminal.
        line = json.dumps(entry | details).encode() + b"\n"
        try:
            # Opened for each entry, so that the file can be rotated while the site runs.
            with open(self._path, "ab", opener=_private) as file:
                file.write(line)
                file.flush()
                if stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                    os.fsync(file.fileno())
        except OSError as error:
            raise FileError(
                f"the log {self._path!r} cannot be written ({error.strerror}): free some"
                " space, or choose another path"
            ) from error


def _private(path: str, flags: int) -> int:
    descriptor = os.open(path, flags, 0o600)
    try:
        mode = os.fstat(descriptor).st_mode
        if os.name == "posix" and stat.S_ISREG(mode) and mode & 0o077:
            os.fchmod(descriptor, 0o600)
    except OSError:
        os.close(descriptor)
        raise
    return descriptor
