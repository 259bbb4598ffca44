"""Shows a client's identity and its list, and works with pin files, which name trusted peers."""

import logging
from typing import Any

from keyfold import _member, _native
from keyfold._models import Path

__all__ = ["fingerprint", "peers", "set_list", "show", "site_list"]


def show(key_file: Path, name: str = "") -> str:
    """Gives this client's line for its peers' pin files.

    Args:
        key_file: The client's key file. It is created, with new keys, if it does not exist.
        name: A note to put after the identity, such as the site's name.

    Returns:
        The line, with its newline. It holds no secret.
    """
    return _native.show_key(key_file, name)


def fingerprint(pin_file: Path) -> str:
    """Hashes the identities in a pin file, so that peers can check that they have pinned the same.

    Args:
        pin_file: The file to read. Its notes and its order do not affect the result.

    Returns:
        The fingerprint, as text.
    """
    return _native.fingerprint(pin_file)


def peers(**options: Any) -> str:
    """Asks the server for the campaign's clients, as a pin file.

    The server could lie about them, so have each peer confirm its own line by another channel.

    Args:
        **options: The arguments of `keyfold.join` that say who the client is and how it connects,
            such as `invitation` and `key_file`.

    Returns:
        The text of the pin file.
    """
    return _native.peers(_member.connection(**options))


def site_list(key_file: Path) -> str | None:
    """Gives the sites with which this one answers questions and evaluations.

    Args:
        key_file: The site's key file.

    Returns:
        The list as the text of a pin file, or `None` if the site has none yet.

    Raises:
        FileError: There is no such key file, or its list has been lost or edited.
    """
    return _native.site_list(key_file)


def set_list(key_file: Path, pin_file: Path) -> None:
    """Replaces a site's list.

    The totals over the new list, less those over the old one, expose each site that joined or left.

    Args:
        key_file: The site's key file.
        pin_file: The sites of the new list. This site is on it in any case.
    """
    _native.site_list(key_file, pin_file)
    logging.getLogger("keyfold").warning(
        "The list is set. Totals over it, less any over an earlier list, expose each site that "
        "joined or left"
    )
