"""Where the data shipped with the product lives."""

from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
# A wheel carries config/ inside this package; a checkout keeps it beside it.
CONFIG_DIR = _PACKAGE / "config" if (_PACKAGE / "config").is_dir() else _PACKAGE.parent / "config"
