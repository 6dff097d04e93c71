"""Fills a report's template. Every value is escaped, so what users typed stays text."""

from datetime import UTC, datetime
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from service.formatting import moment
from service.report import wording
from service.site import Site

_TEMPLATES = Environment(
    loader=PackageLoader("service.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters.update(
    percent=wording.percent,
    duration=wording.duration,
    moment=moment,
    sentence=wording.sentence,
    words=wording.words,
    with_unit=wording.with_unit,
)


def render(template: str, site: Site, **values: object) -> str:
    """The whole HTML file."""
    return _TEMPLATES.get_template(template).render(
        site=site,
        say=wording.SiteWording(site),
        version=version("pipeleak"),
        written_at=datetime.now(UTC),
        **values,
    )
