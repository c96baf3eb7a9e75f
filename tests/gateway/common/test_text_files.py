import pytest

from gateway.common.errors import InputError
from gateway.common.text_files import read_json, read_toml


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_toml_as_windows_saves_it(tmp_path, encoding):
    (path := tmp_path / "site.toml").write_bytes('[site]\r\nname = "Zürich"\r\n'.encode(encoding))
    assert read_toml(path) == {"site": {"name": "Zürich"}}


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (r'password = "C:\Users\hunter2"', "with / in place of"),
        ("password = \u201chunter2\u201d", "curly quotes"),
        ('password\u00a0= "hunter2"', "no-break"),
        ("max_kw = 7,2", "decimal point"),
        ("password = hunter2", "quotes"),
    ],
)
def test_typing_slips_get_a_remedy_and_no_secret_is_shown(tmp_path, line, remedy):
    (path := tmp_path / "site.toml").write_text(f"[site]\n{line}\n", encoding="utf-8")
    with pytest.raises(InputError, match=f"line 2.*{remedy}") as refusal:
        read_toml(path)
    assert "hunter2" not in str(refusal.value)


def test_missing_and_oversized_files(tmp_path):
    with pytest.raises(InputError, match="write \\\\ as /"):
        read_toml(tmp_path / "data\tariff.toml")
    (path := tmp_path / "site.toml").write_text("#" * 2_000_001)
    with pytest.raises(InputError, match="limit of 2 MB"):
        read_toml(path)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [("```json\n{}", "``` lines"), ('// rate\n{"a": 1}', "comment"), ('{"a": 1,\n}', "comma")],
)
def test_json_slips_get_a_remedy(tmp_path, text, remedy):
    (path := tmp_path / "tariff.json").write_text(text)
    with pytest.raises(InputError, match=f"Remove the {remedy}"):
        read_json(path)
