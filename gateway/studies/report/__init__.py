"""The one-file HTML report of `simulate --compare`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from gateway.errors import InputError
from gateway.site.model import Site
from gateway.studies.outcome import Outcome
from gateway.studies.report.chart import chart
from gateway.studies.report.findings import Findings


def write_report(
    path: Path, site: Site, outcomes: Mapping[str, Outcome], notes: Sequence[str] = ()
) -> None:
    """`outcomes` holds at least "uncontrolled" and "optimal"."""
    pages = Environment(
        loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["number"] = _number
    findings = Findings(site, outcomes, notes)
    page = pages.get_template("page.html").render(
        f=findings, chart=chart(findings), plotly=get_plotlyjs()
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Change --out.") from None


def _number(value: float | None, decimals: int = 0) -> str:
    if value is None:
        return "\u2013"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\u2212")
