"""The site file's `[billing]` table: what a tariff record cannot say."""

from typing import Annotated

from pydantic import Field

from gateway.site.base import NonNegative, Section

Month = Annotated[str, Field(pattern=r"^\d{4}-(0[1-9]|1[0-2])$")]


class BillingSettings(Section):
    """The account's own terms, beside the tariff."""

    billing_day: Annotated[int, Field(ge=1, le=31, strict=True)] | None = None
    """The day of the month on which a billing period starts. By default the first."""
    earlier_peaks_kw: dict[Month, NonNegative] = {}
    """Peaks from bills before the gateway, for a ratchet: `{ "2026-08" = 640 }`."""
