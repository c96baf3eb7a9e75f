"""TLS for the links that the gateway dials."""

import ssl
from pathlib import Path

from gateway.common.errors import InputError


def client_context(
    section: str, certificate: Path | None, key: Path | None, ca_file: Path | None
) -> ssl.SSLContext | None:
    """None if no file is named."""
    if not (certificate or ca_file):
        return None
    try:
        context = ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise InputError(
            f"{section} ca_file: cannot use {ca_file} ({error.strerror}). Give a readable PEM file."
        ) from None
    try:
        if certificate:
            # An empty password makes an encrypted key fail, where none would prompt for one.
            context.load_cert_chain(certificate, key, password="")
    except OSError as error:
        raise InputError(
            f"{section} certificate and key: cannot use {certificate} with {key} "
            f"({error.strerror}). Give PEM files that belong together, the key unencrypted."
        ) from None
    return context
