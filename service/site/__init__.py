"""Site files: one TOML file describes one pipeline or network, and how to reach its instruments."""

from service.site.loader import load_site, load_sites
from service.site.model import Site, SiteSensor

__all__ = ["Site", "SiteSensor", "load_site", "load_sites"]
