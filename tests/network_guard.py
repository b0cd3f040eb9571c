"""Refuse every connection and look-up but 127.0.0.1. Import this before any network client."""

import os
import sys

_ADDRESS_INDEX = {"socket.connect": 1, "socket.sendto": 1, "socket.sendmsg": 1}
_ADDRESS_INDEX |= dict.fromkeys(["socket.getaddrinfo", "socket.gethostbyname"], 0)
_ADDRESS_INDEX |= dict.fromkeys(["socket.gethostbyaddr", "socket.getnameinfo"], 0)


def _guard(event, arguments):
    if event not in _ADDRESS_INDEX:
        return
    address = arguments[_ADDRESS_INDEX[event]]
    if _ADDRESS_INDEX[event] and not isinstance(address, tuple):
        # A Unix socket's path, or a socket that is connected already.
        return
    host = address[0] if isinstance(address, tuple) else address
    if host != "127.0.0.1":
        raise PermissionError(f"The tests may reach only 127.0.0.1, not {host!r}.")


for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
    del os.environ[name]
sys.addaudithook(_guard)
