import pytest

from docs.generate import FOLDER, pages


@pytest.mark.parametrize("name", ["site-file.md", "ems.md", "alarms.md"])
def test_the_generated_pages_are_current(name):
    assert (FOLDER / name).read_text(encoding="utf-8") == pages()[FOLDER / name], "run: make docs"
