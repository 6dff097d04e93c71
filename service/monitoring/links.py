"""A site's connections to the world: its sources, its outputs and its calibration file."""

import hashlib
from collections.abc import Callable
from pathlib import Path

from service.acquisition import Acquisition
from service.messages import Link
from service.monitoring.start import offered_calibration
from service.outputs.servers import Servers
from service.outputs.site_outputs import SiteOutputs
from service.site import Site
from service.site.tables import Secret

Acquire = Callable[[Site], Acquisition]


class Links:
    """Building it connects nothing, but raises ``InputError`` for whatever would not work."""

    def __init__(self, site: Site, acquire: Acquire, servers: Servers, page_url: str) -> None:
        self.site = site
        self.calibration = offered_calibration(site)
        self.acquisition = acquire(site)
        self.outputs = SiteOutputs(site, servers, page_url)
        self._origins = site, self.calibration, _credentials_digest(site), site.notify and page_url

    def same_as(self, other: "Links") -> bool:
        """Whether a reload has changed nothing."""
        return self._origins == other._origins

    def sources(self) -> tuple[Link, ...]:
        """Each source's health."""
        return tuple(map(Link.model_validate, self.acquisition.links))

    def broker(self) -> Link | None:
        """The broker's health, if the site has one."""
        publisher = self.outputs.publisher
        return Link.model_validate(publisher.link) if publisher else None


def _credentials_digest(site: Site) -> bytes:
    """Passwords and certificates change without the site file changing."""
    digest = hashlib.sha256()
    for table in (*site.sources, *site.notify, site.mqtt):
        for _, value in table or ():
            if isinstance(value, Secret):
                digest.update(value.reveal().encode(errors="replace"))
            elif isinstance(value, Path) and value.is_file():
                digest.update(value.read_bytes())
    return digest.digest()
