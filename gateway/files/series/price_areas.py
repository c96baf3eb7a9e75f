"""Which of a market's price areas the site lies in, where its time zone tells."""

import re
from collections.abc import Sequence
from datetime import tzinfo

from gateway.files.series.words import plain

# By the city in the zone's name: the area's code, and how its names begin. A country of several
# areas, such as Denmark, Italy, Norway or Sweden, is left out, since its zone does not tell.
_AREAS = {
    "Amsterdam": ("NL", "netherl|nederl|niederl"),
    "Athens": ("GR", "greece"),
    "Berlin": ("DE", "german|deutschl|alemania"),
    "Bratislava": ("SK", "slovak"),
    "Brussels": ("BE", "belgi"),
    "Bucharest": ("RO", "romania"),
    "Budapest": ("HU", "hungar|ungarn"),
    "Dublin": ("IE", "ireland"),
    "Helsinki": ("FI", "finn?land|suomi"),
    "Lisbon": ("PT", "portug"),
    "Ljubljana": ("SI", "slo[vw]eni"),
    "London": ("GB|UK", "united kingdom|great britain"),
    "Luxembourg": ("LU", "luxemb"),
    "Madrid": ("ES", "spain|espan|peninsula"),
    "Paris": ("FR", "franc[ei]|frankr"),
    "Prague": ("CZ", "czech|tschech"),
    "Riga": ("LV", "latvi"),
    "Sofia": ("BG", "bulgari"),
    "Tallinn": ("EE", "estonia|eesti"),
    "Vienna": ("AT", "austria|osterr"),
    "Vilnius": ("LT", "lithuan|lietuv"),
    "Warsaw": ("PL", "pol(and|en|ska)"),
    "Zagreb": ("HR", "croatia"),
    "Zurich": ("CH", "switzerl|schweiz"),
    "Adelaide": ("SA", "south australia"),
    "Brisbane": ("QLD", "queensland"),
    "Hobart": ("TAS", "tasmania"),
    "Melbourne": ("VIC", "victoria"),
    "Sydney": ("NSW", "new south wales"),
}


def own_area(names: Sequence[str], zone: tzinfo | None) -> int | None:
    """The place of the only one that names the site's area. A name counts before a code."""
    if (area := _AREAS.get(str(zone).rpartition("/")[2])) is None:
        return None
    code, name = area
    found = [k for k, text in enumerate(names) if re.search(rf"\b({name})", plain(text))] or [
        k for k, text in enumerate(names) if re.search(rf"(?<![A-Z])({code})(?![A-Za-z])", text)
    ]
    return found[0] if len(found) == 1 else None
