"""Reads a tariff file."""

import json
from dataclasses import replace
from datetime import tzinfo
from pathlib import Path

from gateway.errors import InputError
from gateway.files.text import read_text
from gateway.files.urdb import from_urdb
from gateway.site.billing import BillingSettings
from gateway.site.model import Site
from optimizer.tariff import Calendar, Tariff
from optimizer.tariff.model import ANY_CHARGE


def site_tariff(site: Site) -> Tariff:
    return read_tariff(site.site.tariff, site.zone, site.billing)


def read_tariff(path: Path, zone: tzinfo, billing: BillingSettings | None = None) -> Tariff:
    billing = billing or BillingSettings()
    try:
        record = json.loads(read_text(path))
        record = record["items"][0] if "items" in record else record
        tariff = from_urdb(record, Calendar(zone, billing.billing_day or 1))
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(
            f"{path}: this is not a URDB record ({error!r}). Download it again."
        ) from None
    peaks = {label: {ANY_CHARGE: kw} for label, kw in billing.earlier_peaks_kw.items()}
    return replace(tariff, earlier_peaks=peaks)
