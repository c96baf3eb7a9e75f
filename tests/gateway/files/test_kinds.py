"""What `inspect` takes a file for."""

import pytest

from gateway.common.errors import InputError
from gateway.files.kinds import kind_of_file
from gateway.files.options import FileOptions


def hourly(header):
    values = ",7" * header.count(",")
    return "\n".join([header, *(f"2027-03-01 1{hour}:00{values}" for hour in range(9))])


def day(header, night):
    rows = (f"2027-03-01 {h:02}:00,{h % 5 + 1 if 6 < h < 19 else night}" for h in range(24))
    return "\n".join([header, *rows])


def uneven(header):
    rows = (f"2027-03-01 1{n}:{n * n % 60:02},2027-03-01 21:{n**3 % 60:02},7" for n in range(9))
    return "\n".join([header, *rows])


@pytest.mark.parametrize(
    ("text", "kind"),
    [
        (hourly("Time,HOEP"), "prices"),
        (hourly("Time,売り入札量(kWh),北(円/kWh),南(円/kWh),西(円/kWh)"), "prices"),
        (hourly("Delivery hour,Volume (MWh),Price (EUR)"), "prices"),
        (hourly("Time,Load zone,LMP,Energy component,MW"), "prices"),
        (hourly("Time,Usage,Price (EUR/kWh)"), "load"),
        (hourly("Time,kWh,Unit price,Cost"), "load"),
        (hourly("Time,Meter,Value,Rate"), "load"),
        (hourly("Start,Duration,Charger,kWh"), "load"),
        (hourly("Day," + ",".join(f"{n // 2}:{n % 2 * 3}0" for n in range(48))), "load"),
        (uneven("Kezdet,Vége,Mennyiség (kWh)"), "sessions"),
        (uneven("Indul,Érkezik,Flight ref"), "flights"),
        (day("Vertragskonto,A1\nZeit,Wert in kWh", night=2), "load"),
        (day("Zeit,Tagesertrag in kWh", night=0), "solar"),
        (day("Product,Green\nTime,Value (kWh)", night=2), None),
        (hourly("Time,North,South"), None),
        (hourly("Time,Amount (kWh),Price"), None),
        (uneven("Kezdet,Vége,Szám"), None),
    ],
    ids=lambda value: ascii(value)[:40],
)
def test_a_kind_needs_a_sign_and_is_asked_for_without_one(tmp_path, text, kind):
    (path := tmp_path / "export.csv").write_text(text, encoding="utf-8")
    if kind:
        assert kind_of_file(path, FileOptions()) == kind
    else:
        with pytest.raises(InputError, match=r"Pass --as \w+.* or --as \w+"):
            kind_of_file(path, FileOptions())
