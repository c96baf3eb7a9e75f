"""The manual's generated parts, links, commands and examples fit the code."""

import re
import shlex
import tomllib
from functools import cache
from textwrap import dedent

import pytest
import typer

from docs.generate import FOLDER, pages
from gateway.cli.main import app
from gateway.files.tariff import site_tariff
from gateway.site.model import Site
from gateway.studies.event_script import read_script
from simulators.chargers.model import Quirk
from tests.sites import make_site

README = FOLDER.parent / "README.md"
PAGES = [README, FOLDER.parent / "CONTRIBUTING.md", *sorted(FOLDER.glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

# What the examples take for granted in the rest of the site file.
FLEET = [
    {"ids": ["TUG01"], "kind": "baggage_tractor", "capacity_kwh": 60},
    {"ids": ["BELT01"], "kind": "belt_loader", "capacity_kwh": 30},
]
PROGRAMS = [{"name": "Emergency load reduction"}]


@cache
def text_of(page):
    return page.read_text(encoding="utf-8")


def blocks(page, language):
    return [dedent(code) for code in re.findall(rf"(?s)```{language}\n(.*?)```", text_of(page))]


@cache
def anchors(page):
    prose = re.sub(r"(?s)```.*?```", "", text_of(page))
    headings = re.findall(r"(?m)^#+ (.*)", prose)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def links(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", text_of(page)):
        yield (page.parent / path).resolve() if path else page, anchor


@cache
def command_line():
    return typer.main.get_command(app)


@pytest.mark.parametrize("name", ["site-file.md", "ems.md", "alarms.md"])
def test_the_generated_pages_are_current(name):
    assert (FOLDER / name).read_text(encoding="utf-8") == pages()[FOLDER / name], "run: make docs"


@each_page
def test_each_link_leads_to_a_file_and_a_heading(page):
    for target, anchor in links(page):
        assert target.exists()
        assert not anchor or anchor in anchors(target), f"{target.name} has no #{anchor}"


def test_the_readme_leads_to_every_page():
    assert set(PAGES) - {target for target, _ in links(README)} == {README}


@each_page
def test_each_command_and_its_options_exist(page):
    script = "".join(blocks(page, "sh")).replace("\\\n", "")
    for line in re.findall(r"(?m)^depot-gateway ([^&\n]*)", script):
        command, words = command_line(), shlex.split(line, comments=True)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        options = {name for parameter in command.params for name in parameter.opts}
        assert {word for word in words if word.startswith("--")} <= options, line


@each_page
def test_each_example_in_toml_is_read(page, tmp_path):
    path = tmp_path / "example.toml"
    for example in blocks(page, "toml"):
        tables = tomllib.loads(example)
        if set(tables) <= set(Site.model_fields):
            make_site(tmp_path, **{"vehicles": FLEET} | tables)
        elif "events" in tables:
            path.write_text(example)
            assert read_script(path, make_site(tmp_path, programs=PROGRAMS))
        else:
            path.write_text(example + ("" if "energy" in tables else "[[energy]]\nrate = 0.1\n"))
            site_tariff(make_site(tmp_path, {"tariff": path.name}))


def test_the_quirks_are_those_of_the_simulator():
    table = text_of(FOLDER / "charger-quirks.md").partition("| Quirk |")[2].partition("\n\n")[0]
    names = re.findall(r"`(\w+)`", "".join(re.findall(r"(?m)^\|[^|]*", table)))
    assert set(names) == set(Quirk)
