"""Give the running command its settings, services and client, by way of click's context."""

from __future__ import annotations

from contextlib import closing
from typing import TYPE_CHECKING

import click

if TYPE_CHECKING:
    from bulkfit.api.client import Client
    from bulkfit.api.services import Services
    from bulkfit.results.query.result_set import ResultSet

_SERVICES_KEY = "bulkfit.services"


def get_setting_flags() -> dict[str, str]:
    """Return the settings that were given as flags, before or after the command's name."""
    return click.get_current_context().ensure_object(dict)


def get_services() -> Services:
    """Return the command's services, which are opened on first use and closed when it ends."""
    from bulkfit.api.services import Services
    from bulkfit.settings import Settings

    context = click.get_current_context()
    if _SERVICES_KEY not in context.meta:
        settings = Settings.load(**get_setting_flags())
        context.meta[_SERVICES_KEY] = context.with_resource(closing(Services(settings)))
    services: Services = context.meta[_SERVICES_KEY]
    return services


def open_client(resident: bool = False) -> Client:
    """Return a client on the command's services. `resident` keeps SQLite open: see `Database`."""
    from bulkfit.api.client import build_client

    services = get_services()
    services.resident = resident
    return build_client(services)


def open_results(job: str, quiet: bool = False) -> ResultSet:
    """Open the fits of the job with this id or name, or of the latest for "last".

    `quiet` leaves out the note that a job has not succeeded.
    """
    from bulkfit.api import stored_results
    from bulkfit.store.db import job_status

    services = get_services()
    job_row = job_status.find_job(services.database, job)
    return stored_results.open_result_set(services, job_row, quiet)
