"""`depot-gateway init`."""

import secrets
import shlex
from pathlib import Path
from typing import Annotated

import typer

from gateway.cli.output import JsonFlag, print_json
from gateway.common.bundled import CONFIG_DIR
from gateway.common.errors import InputError


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the site.")],
    as_json: JsonFlag = False,
) -> None:
    """Write a commented starter site, in shadow mode, with fresh secrets."""
    starter = CONFIG_DIR / "starter"
    contents = {
        folder / "site.toml": (starter / "site.toml").read_text(encoding="utf-8"),
        folder / "tariff.toml": (starter / "tariff.toml").read_text(encoding="utf-8"),
        # Twenty characters suit both a 1.6 AuthorizationKey and a 2.x BasicAuthPassword.
        folder / "secrets" / "chargers": secrets.token_hex(10) + "\n",
        folder / "secrets" / "operator": secrets.token_hex(24) + "\n",
    }
    if taken := next((path for path in contents if path.exists()), None):
        raise InputError(f"{taken}: this already exists, and is never overwritten. Name a new DIR.")
    try:
        # The unit reads the site as any other user would, whatever root's umask is.
        for made in reversed([f for f in (folder, *folder.parents) if not f.exists()]):
            made.mkdir(exist_ok=True)
            made.chmod(0o755)
        (folder / "secrets").mkdir(mode=0o700, exist_ok=True)
        for path, text in contents.items():
            path.touch(mode=0o600)
            path.write_text(text, encoding="utf-8")
            if path.parent == folder:
                path.chmod(0o644)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write here ({error.strerror}). Name another DIR."
        ) from None
    site = folder / "site.toml"
    if as_json:
        print_json({"site": str(site), "files": [str(path) for path in contents]})
    else:
        print(f"Wrote {site}, a tariff and secrets. Edit them, then:")
        named = shlex.quote(str(site))
        print(f"  depot-gateway demo {named}             # with every device simulated")
        print(f"  depot-gateway check {named} --probe    # tries the real ones")
        print(f"  depot-gateway run {named}")
