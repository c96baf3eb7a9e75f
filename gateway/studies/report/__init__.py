"""The one-file HTML reports of `simulate --compare` and `size`."""

from collections.abc import Mapping
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined

from gateway.common.errors import InputError
from gateway.studies.report.chart import chart
from gateway.studies.report.findings import Findings
from gateway.studies.report.sources import Sources


def write_report(path: Path, findings: Findings) -> None:
    _write(path, "page.html", f=findings, chart=chart(findings))


def write_sizing(
    path: Path, summary: Mapping[str, object], sources: Sources, site_file: str
) -> None:
    _write(path, "sizing.html", s=summary, sources=sources, site_file=site_file)


def _write(path: Path, template: str, **values: object) -> None:
    from plotly.offline import get_plotlyjs

    pages = Environment(
        loader=PackageLoader(__name__, "."), autoescape=True, undefined=StrictUndefined
    )
    pages.filters["number"] = _number
    page = pages.get_template(template).render(values, plotly=get_plotlyjs())
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: cannot write it ({error.strerror}). Change --out.") from None


def _number(value: float | None, decimals: int = 0) -> str:
    if value is None:
        return "\u2013"
    return f"{round(value, decimals) + 0.0:,.{decimals}f}".replace("-", "\u2212")
