"""The socket that the API listens on."""

import ipaddress
import socket

from functree import InputError
from functree_workers.settings import Settings


def create_listener(settings: Settings) -> socket.socket:
    """Bind the configured port. A non-loopback address requires API keys or ``allow_no_keys``."""
    try:
        address_infos = socket.getaddrinfo(settings.host, settings.port, type=socket.SOCK_STREAM)
        family, _, protocol, _, address = min(address_infos, key=lambda info: info[0])  # IPv4 is preferred.
        if not (ipaddress.ip_address(address[0]).is_loopback or settings.requires_api_key or settings.allow_no_keys):
            raise InputError(
                f"Anyone who can reach {settings.host} could read and delete all data. "
                "Set FUNCTREE_API_KEYS or FUNCTREE_KEYS_FILE, or pass --allow-no-keys if something "
                "else restricts access to the port."
            )
        server_socket = socket.create_server(address, family=family, backlog=2048)
    except (OSError, UnicodeError) as error:
        reason = str(getattr(error, "strerror", error)).partition(" (")[0]
        raise InputError(
            f"Cannot listen on {settings.host}:{settings.port}: {reason}. Choose another --host or --port."
        ) from None
    # asyncio disables Nagle's algorithm (a 40 ms delay) only if the socket's protocol is set.
    return socket.socket(family, socket.SOCK_STREAM, protocol, server_socket.detach())


def get_listener_url(listener: socket.socket) -> str:
    """Return the URL at which a local client reaches ``listener``."""
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
