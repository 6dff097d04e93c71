"""The ``--method`` flag of the commands that locate leaks."""

import argparse
from dataclasses import replace

from estimators.monitor import why_not
from estimators.settings import METHODS, Settings
from service.errors import InputError
from service.site import Site


def add_method_argument(parser: argparse.ArgumentParser) -> None:
    """Declare the flag."""
    text = f"one of {', '.join(METHODS)} (default: that of the site file)"
    parser.add_argument("--method", type=str.lower, choices=METHODS, metavar="NAME", help=text)


def settings_with_method(site: Site, arguments: argparse.Namespace) -> Settings:
    """The site's settings with the chosen method. Raises ``InputError`` if that cannot work."""
    method = arguments.method or site.settings.method
    if reason := why_not(method, site.network):
        raise InputError(f"{site.path}: method {method} does not apply: {reason}; use auto")
    return replace(site.settings, method=method)
