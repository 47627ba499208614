"""`bulkfit.Client`, which submits or runs stored jobs, and finds them again."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from datetime import timedelta
from typing import TYPE_CHECKING, Self, Unpack

from bulkfit.api.job import Job
from bulkfit.api.keywords import JobKeywords
from bulkfit.api.services import Services
from bulkfit.api.signatures import expand_options
from bulkfit.errors import UsageError, reword_flags_as_keywords
from bulkfit.settings import Settings
from bulkfit.spec import Spec
from bulkfit.spec.read_options import SECONDS_PER_UNIT
from bulkfit.status import JobStatus, Progress
from bulkfit.store.db import job_status

if TYPE_CHECKING:
    from bulkfit.inputs.discovery import Data


class Client:
    """A connection to the place where jobs are stored. Use it to submit, run and find jobs.

    An argument left as None comes from its environment variable, such as ``BULKFIT_HOME``, else
    from the settings file, else from the default. Connections open on first use, and close at the
    end of a ``with`` block. Create the client after any fork.

    Parameters
    ----------
    home : str or os.PathLike, optional
        The folder for the embedded services and for scratch space. The default on Linux is
        ``~/.local/share/bulkfit``.
    database_url : str, optional
        The SQLAlchemy URL of a PostgreSQL or SQLite database. The default is SQLite in `home`.
    broker_url : str, optional
        The URL of a Redis server. The default is an embedded one, which the first worker starts.
    data_url : str, optional
        The folder or ``s3://`` URL that keeps the jobs' files. The default is a folder in `home`.
    config : str or os.PathLike, optional
        A TOML file of settings. The default is ``bulkfit.toml`` in `home`, if it exists.

    Raises
    ------
    UsageError
        A setting is wrong, or the settings file cannot be read.

    Examples
    --------
    >>> import bulkfit, polars as pl
    >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
    >>> with bulkfit.Client() as client:
    ...     client.fit(data).fit().coefficients
    [1.0, 2.0]
    """

    def __init__(
        self,
        *,
        home: str | os.PathLike[str] | None = None,
        database_url: str | None = None,
        broker_url: str | None = None,
        data_url: str | None = None,
        config: str | os.PathLike[str] | None = None,
    ) -> None:
        """Load the settings. Nothing is opened yet."""
        settings = Settings.load(
            config, home=home, database_url=database_url, broker_url=broker_url, data_url=data_url
        )
        self._services = Services(settings)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Close the connections to the database. Submitted jobs go on.

        Examples
        --------
        >>> import bulkfit
        >>> client = bulkfit.Client()
        >>> client.jobs()
        []
        >>> client.close()
        """
        self._services.close()

    @expand_options(JobKeywords)
    @reword_flags_as_keywords
    def submit(
        self,
        data: Data,
        *,
        name: str | None = None,
        key: str | None = None,
        **options: Unpack[JobKeywords],
    ) -> Job:
        """Store a job for the workers to run, and return without waiting for it.

        Once this returns, the job and its files are stored durably. It runs when a
        ``bulkfit worker`` is alive: use `Job.wait` to follow it.

        Parameters
        ----------
        data : str or os.PathLike or DataFrame or list of these
            A file, a folder, a glob, a URL such as ``s3://bucket/logs/``, or a polars or pandas
            frame.
        name : str, optional
            A label by which `job` finds the job again. Several jobs may share one.
        key : str, optional
            An idempotency key. Submitting the same content and options with the same key again
            returns the first job, and stores no second one.
        **options
            The columns to fit, the model, and how to parse files.

        Returns
        -------
        Job
            The new job, or the earlier one that has this `key`.

        Raises
        ------
        UsageError
            An option is wrong, or a column or a path does not exist.
        InputError
            None of the files can be read.
        ConflictError
            The `key` belongs to a job with other content or options.
        StoreError
            The database or the dataset store cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> job = bulkfit.Client().submit(data, name="june", degree=2)
        >>> job.status().state
        'queued'
        """
        from bulkfit.api.submission import submit_job

        return self.job(submit_job(self._services, data, Spec.from_options(options), name, key))

    @expand_options(JobKeywords)
    @reword_flags_as_keywords
    def fit(
        self,
        data: Data,
        *,
        name: str | None = None,
        on_progress: Callable[[Progress], None] | None = None,
        **options: Unpack[JobKeywords],
    ) -> Job:
        """Store a job and run it in this process, with no broker or worker.

        An interruption, such as Ctrl-C, cancels the job. If some of its files are refused, the job
        fails but keeps the fits of the others, so check `Job.status`.

        Parameters
        ----------
        data : str or os.PathLike or DataFrame or list of these
            A file, a folder, a glob, a URL such as ``s3://bucket/logs/``, or a polars or pandas
            frame.
        name : str, optional
            A label by which `job` finds the job again. Several jobs may share one.
        on_progress : callable, optional
            Called as the job advances, perhaps from several threads. It gets an object that has
            `state`, `files`, `files_read`, `series` and `series_done`.
        **options
            The columns to fit, the model, and how to parse files.

        Returns
        -------
        Job
            The job, which has ended.

        Raises
        ------
        UsageError
            An option is wrong, or a column or a path does not exist.
        InputError
            None of the files can be read, or `data` is a single frame and it is refused. No job is
            left behind.
        StoreError
            The database or the dataset store cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> job = bulkfit.Client().fit(data, degree=1)
        >>> job.results()["coefficients"].to_list()
        [[1.0, 2.0]]
        """
        from bulkfit.api.submission import run_job_here

        return self.job(
            run_job_here(self._services, data, Spec.from_options(options), name, on_progress)
        )

    def job(self, reference: str = "last") -> Job:
        """Find a job by its id or its name.

        Parameters
        ----------
        reference : str, default "last"
            A job's id or at least its first three characters, a job's name, or "last" for the
            latest job of all.

        Returns
        -------
        Job
            The job. Where several have the name, this is the latest of them.

        Raises
        ------
        NotFoundError
            No job matches.
        UsageError
            Several ids start with `reference`.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> client = bulkfit.Client()
        >>> job = client.fit(data, name="june")
        >>> client.job("june").id == job.id
        True
        """
        return Job(self._services, job_status.find_job(self._services.database, str(reference)))

    def jobs(self, limit: int | None = None) -> list[Job]:
        """List the stored jobs.

        Parameters
        ----------
        limit : int, optional
            The most jobs to return. The default is all.

        Returns
        -------
        list of Job
            The jobs, the latest first.

        Raises
        ------
        StoreError
            The database cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> client = bulkfit.Client()
        >>> may, june = client.fit(data, name="may"), client.fit(data, name="june")
        >>> [job.name for job in client.jobs()]
        ['june', 'may']
        """
        rows = job_status.list_latest(self._services.database, limit)
        return [Job(self._services, row) for row in rows]

    @reword_flags_as_keywords
    def prune(self, older_than: str | timedelta, *, dry_run: bool = False) -> list[JobStatus]:
        """Delete the jobs that ended longer ago than some age, with their fits and files.

        Parameters
        ----------
        older_than : str or datetime.timedelta
            The age. As text it is a number with the unit s, min, h or d, such as "30d".
        dry_run : bool, default False
            Only list the jobs, and delete nothing.

        Returns
        -------
        list of JobStatus
            The last status of each job that was deleted, or that would be.

        Raises
        ------
        UsageError
            `older_than` is malformed or negative.
        StoreError
            The database or the dataset store cannot be used.

        Examples
        --------
        >>> import bulkfit, polars as pl
        >>> data = pl.DataFrame({"x": [0, 1, 2], "y": [1, 3, 5]})
        >>> client = bulkfit.Client()
        >>> job = client.fit(data)
        >>> client.prune("30d"), len(client.jobs())
        ([], 1)
        """
        return self._services.prune(_parse_age(older_than), dry_run)


def build_client(services: Services) -> Client:
    """Return a client that shares these services. The command line also uses them directly."""
    client = Client.__new__(Client)
    client._services = services
    return client


def _parse_age(age: str | timedelta) -> float:
    """Return an age such as "30d" in seconds."""
    if isinstance(age, timedelta) and age >= timedelta(0):
        return age.total_seconds()
    if match := re.fullmatch(r"([0-9]{1,12}(?:\.[0-9]+)?) ?(s|min|h|d)", str(age)):
        return float(match[1]) * SECONDS_PER_UNIT[match[2]]
    raise UsageError(f"--older-than must be a number with s, min, h or d, such as 30d, not {age!r}")
