"""Building blocks shared by the sections of the site file."""

import ipaddress
import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, NamedTuple
from urllib.parse import urlsplit

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)

from gateway.common.errors import InputError
from gateway.site.credentials import readable


class Section(BaseModel):
    """A table of the site file. The docstring under each field goes into the reference page."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        defer_build=True,  # a command builds the whole site's schema once, and not each part's
        hide_input_in_errors=True,
    )


Positive = Annotated[float, Field(gt=0, strict=True)]
NonNegative = Annotated[float, Field(ge=0, strict=True)]
Fraction = Annotated[float, Field(ge=0, le=1, strict=True)]
Port = Annotated[int, Field(ge=1, le=65535, strict=True)]
Name = Annotated[str, Field(min_length=1, max_length=200)]


Locate = Callable[[Path], Path]
"""From the path that a site file names to the file to read, which may be a copy."""


def _site_folder(info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder


def _beside_site_file(path: Path, info: ValidationInfo) -> Path:
    return _site_folder(info) / path


def named_file(path: Path, info: ValidationInfo) -> Path:
    folder = _site_folder(info)
    locate: Locate | None = (info.context or {}).get("locate")
    return locate(folder / path) if locate else readable(folder / path, folder)


SitePath = Annotated[Path, AfterValidator(named_file)]
"""A file that is read along with the site file."""
LivePath = Annotated[Path, AfterValidator(_beside_site_file)]
"""A file that changes while the service runs, so that no copy can stand for it."""


class Address(NamedTuple):
    """A host and a port, to listen on or to dial."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def dialled(self) -> "Address":
        """Where this machine reaches a server that listens here."""
        return self._replace(host={"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


def parse_address(text: object) -> Address:
    if isinstance(text, Address):
        return text
    host, _, port = str(text).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise ValueError(f'write it as "host:port", such as "127.0.0.1:9000", not {text!r}')
    return Address(host.strip("[]"), int(port))


def address_option(flag: str, text: str) -> Address:
    try:
        return parse_address(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}.") from None


def is_web_address(text: str) -> bool:
    try:
        parts = urlsplit(text)
        whole = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        return False
    return whole and text.isprintable() and " " not in text


Listen = Annotated[
    Address,
    BeforeValidator(parse_address),
    WithJsonSchema({"type": "string", "title": "host:port"}),
]


class Secret(Section):
    """A secret: a string, `{ file = "path" }` or `{ credential = "name" }`."""

    value: SecretStr | None = None
    """The secret itself. A plain string in place of the table means this."""
    file: SitePath | None = None
    """A file that holds it."""
    credential: Name | None = None
    """The name of a systemd credential that holds it."""

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: object) -> object:
        return {"value": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_source(self) -> "Secret":
        if sum(source is not None for source in (self.value, self.file, self.credential)) != 1:
            raise ValueError('give a string, { file = "path" } or { credential = "name" }')
        return self

    def reveal(self) -> str:
        """Read the secret. This happens on use, so that studies run without the files."""
        if self.value is not None:
            return self.value.get_secret_value()
        path = self.file or self._credential_path()
        try:
            text = path.read_text(encoding="utf-8-sig").strip()
        except (OSError, UnicodeError) as error:
            cause = error.strerror if isinstance(error, OSError) else "it is not UTF-8 text"
            raise InputError(
                f"{path}: cannot read this secret ({cause}). Check the path and its permissions."
            ) from None
        if not text:
            raise InputError(f"{path}: the file is empty. Write the secret into it.")
        return text

    def _credential_path(self) -> Path:
        folder = os.environ.get("CREDENTIALS_DIRECTORY")
        if not folder:
            raise InputError(
                f"The credential {self.credential!r} needs $CREDENTIALS_DIRECTORY. Add "
                f"LoadCredential={self.credential} to the unit, or set that variable to the "
                "folder that holds it."
            )
        return Path(folder) / str(self.credential)
