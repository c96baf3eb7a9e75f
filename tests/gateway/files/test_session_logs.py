"""Session files as charger networks export them."""

from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from gateway.common.errors import InputError
from gateway.files.options import FileOptions
from gateway.files.sessions import read_sessions
from tests.sites import make_site

ZONE = ZoneInfo("America/Denver")
ZONED = "Station Name,Start Date,Start Time Zone,End Date,End Time Zone,Energy (kWh)\n"
LOG = "Transaction ID,Station,Port,Start,End,kWh\n"
STAY = "2027-02-15 09:00,2027-02-15 11:30"


def at(hour, minute=0):
    return datetime(2027, 2, 15, hour, minute, tzinfo=ZONE).timestamp()


@pytest.fixture
def read(tmp_path):
    each = {"current": "dc", "max_kw": 50, "efficiency": 0.9}
    chargers = [
        {"ids": ["P1", "P2"], **each},
        {"ids": ["OUT"], "power_side": "vehicle", **each},
        {"ids": ["TWIN"], "connectors": 2, **each},
    ]
    site = make_site(tmp_path, {"timezone": ZONE.key}, chargers=chargers)

    def sessions(text, **options):
        (path := tmp_path / "log.csv").write_text(text, encoding="utf-8")
        rows = read_sessions(path, site, FileOptions(**options))
        return [(s.charger, s.arrival, s.departure, round(s.energy_kwh, 6)) for s in rows]

    return sessions


@pytest.mark.parametrize(
    "text",
    [
        f"{ZONED}P1,2027-02-15 16:00,UTC,2027-02-15 18:30,UTC,20",
        f"{ZONED}P1,2027-02-15 16:00,UTC,2027-02-15 11:30,MST,20",
        f"{ZONED}P1,2027-02-15 08:00,America/Los_Angeles,2027-02-15 13:30,Eastern Time,20",
        f"{ZONED}P1,2027-02-15 09:00,MDT,2027-02-15 11:30,MDT,20",
        "Station_Name,Start_Date___Time,Total_Duration__hh_mm_ss_,Charging_Time__hh_mm_ss_,"
        "Energy__kWh_\nP1,2/15/2027 9:00,2:30:00,1:00:00,20",
        "TransactionId,ChargePoint,UTCTransactionStart,UTCTransactionStop,ConnectedTime,"
        "Supplied (K Wh)\n1,P1,2027-02-15 16:00,2027-02-15 18:30,2.5,20",
        "CP ID,Start Date,Start Time,End Date,End Time,TotalEnergy\n"
        "P1,15/02/2027,09:00,15/02/2027,11:30,20\nP2,15/02/2027,09:00,01/01/1970,00:00,0",
        "CP ID,Start Date,Start Time,Duration (min),Total kWh\nP1,2027-02-15,09:00,150,20",
        "CP ID,Start,Duration,Energy\nP1,2027-02-15 09:00,2h 30m,20000",
        f"chargeBoxId,startTimestamp,stopTimestamp,meterStart,meterStop\nP1,{STAY},5000,25000",
        "Borne;Type de prise;Date de début;Heure de début;Date de fin;L'énergie (Wh)\nP1;T2;"
        "Mon Feb 15 2027 17:00:00 GMT+0100 (CET);17;Mon Feb 15 2027 19:30:00 GMT+0100 (CET);20000",
        f"CP ID,Start,End,kWh,Group,,\nP1,{STAY},20,a; b,,a remark\nP1,{STAY},20,a; b,,\n",
        '{"items": [{"stationID": "P1", "connectionTime": "Mon, 15 Feb 2027 16:00:00 GMT", '
        '"disconnectTime": "2027-02-15 11:30", "kWhDelivered": 20, "transaction": {"id": 4}}]}',
        f"charger,arrival,departure,metered_kwh\nP1,{STAY},20",
    ],
)
def test_each_log_gives_the_same_session(read, text):
    assert read(text) == [("P1", at(9), at(11, 30), 18)]


def test_the_battery_gains_what_the_chargers_meter_counts_less_the_losses_behind_it(read, caplog):
    assert read(f"{LOG}1,P1,1,{STAY},40\n2,OUT,1,{STAY},40") == [
        ("P1", at(9), at(11, 30), 36),
        ("OUT", at(9), at(11, 30), 40),
    ]
    assert "--column sessions.energy_kwh=kWh" in caplog.text
    assert read(f"{LOG}1,P1,1,{STAY},40", columns={"energy_kwh": "kWh"})[0][3] == 40
    assert read(f"Transaction ID,charger,arrival,departure,energy_kwh\n1,P1,{STAY},40")[0][3] == 40


@pytest.mark.parametrize(
    ("row", "said"),
    [
        ("2027-02-15 09:00,,7", "no start or no end (1 row, 7 kWh)"),
        ("2027-02-15 09:00,1970-01-01 00:00,7", "no start or no end (1 row, 7 kWh)"),
        (f"{STAY},", "no energy (1 row)"),
        (f"{STAY},-3", "is not from 0 to 10,000 kWh (1 row)"),
        ("2027-02-15 09:00,2027-02-15 08:00,7", "end before they begin (1 row, 7 kWh)"),
    ],
)
def test_a_faulty_row_of_a_log_is_left_out_and_said(read, caplog, row, said):
    assert len(read(f"{LOG}1,P1,1,{STAY},40\n2,P2,1,{row}")) == 1
    assert "line 3" in caplog.text and said in caplog.text
    with pytest.raises(InputError, match="line 2"):
        read(f"{LOG}2,P2,1,{row}")


def test_a_session_ends_when_the_next_begins_at_its_port(read, caplog):
    later = "2027-02-15 11:28,2027-02-15 12:00"
    for text in (
        f"charger,arrival,departure,energy_kwh\nP1,{STAY},9\nP1,{later},9",
        f"{LOG}1,TWIN,2,{STAY},10\n2,TWIN,2.0,{later},10",
    ):
        caplog.clear()
        assert [row[1:] for row in read(text)] == [(at(9), at(11, 28), 9), (at(11, 28), at(12), 9)]
        assert "by up to 2 minutes" in caplog.text
    with pytest.raises(InputError, match="connectors = 2"):
        read(f"{LOG}1,P1,1,{STAY},10\n2,P1,2,{STAY},12")


def test_every_unlisted_charger_is_named_at_once(read):
    text = f"{LOG}1,P1,1,{STAY},1\n2,Lot 4,1,{STAY},1\n3,Lot 5,1,{STAY},1"
    with pytest.raises(InputError, match=r"'Lot 4'.*'Lot 5'.*--rows sessions.Station=P1"):
        read(text)
    assert len(read(text, rows=(("Station", "P1"),))) == 1


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{ZONED}P1,2027-02-15 09:00,MDT,2027-02-15 11:30,MDT,20", "'MDT' is out of season"),
        (f"{LOG}1,P1,1,{STAY},1400", "over 1,000 kWh are kept"),
        (f"{LOG}1,P1,1,{STAY},900", "more than their chargers can give"),
        (f"Station,Start,End,Duration,kWh\nP1,{STAY},09:30:00,1", "'Duration' disagrees"),
        ("Station,Start,Charging Time,kWh\nP1,2027-02-15 09:00,1:00,5", "when charging ended"),
        (f"Station,Start,End,kWh\nP1,{STAY},5", "--column sessions.metered_kwh=kWh"),
    ],
)
def test_a_doubt_is_said(read, caplog, text, said):
    assert len(read(text)) == 1
    assert said in caplog.text


def test_a_duration_with_no_unit_is_not_guessed(read):
    text = "Station,Start,Duration,kWh\nP1,2027-02-15 09:00,2.5,5"
    with pytest.raises(InputError, match=r"--column sessions.duration_h=Duration"):
        read(text)
    assert read(text, columns={"duration_h": "Duration"})[0][2] == at(11, 30)


def test_one_refusal_holds_every_question(read):
    with pytest.raises(InputError, match=r"(?s)--date-order.*duration_h.*--decimal"):
        read("Station;Start;Duration;kWh\nP1;02/03/2027 09:00;90;5.125")


@pytest.mark.parametrize(
    "text",
    [
        "ID transaction;ID connecteur borne;ID borne;Date demarrage;Batterie demarrage (%);"
        "Date fin;Consommation totale (Wh)\n7;1;OUT;2027-02-15 09:00;5;2027-02-15 11:30;20000",
        f"Charger model,Charger serial,Car connected,Car disconnected,Energy used\nX,OUT,{STAY},20",
        "Laddare;Startdatum;Starttid;Slutdatum;Sluttid;Energi (kWh)\n"
        "OUT;2027-02-15;09:00;2027-02-15;11:30;20",
        "Point de charge;Date de début;Heure de début;Date de fin;Heure de fin;Energie (kWh)\n"
        "OUT;15/02/2027;09:00;15/02/2027;11:30;20",
        f"Colonnina,Inizio ricarica,Fine ricarica,Energia erogata,Costo energia\nOUT,{STAY},20,6",
    ],
)
def test_a_heading_is_known_by_a_word_in_it(read, text):
    assert read(text) == [("OUT", at(9), at(11, 30), 20)]
