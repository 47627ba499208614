"""Have a release make its own fixtures: ``python -m tests.release.make second [FOLDER]``.

Each release has a folder here. Its fill.py leaves jobs in every state, and the home that results is
kept as an archive. Its program uses all that the release offered, and what it printed is kept as
JSON. These stand for what users have on their disks, so make them again only to add to them.
"""

import os
import subprocess
import sys
import tarfile
import tempfile
from dataclasses import dataclass
from pathlib import Path

from tests.support.releases import FIRST, SECOND, environment_of
from tests.support.servers import Postgres

HERE = Path(__file__).parent


@dataclass(frozen=True)
class Release:
    commit: str
    archives: list[str]  # each is on SQLite, but for "postgres"
    program: str
    parts: list[str]  # of the program


RELEASES = {
    "first": Release(FIRST, ["sqlite", "postgres"], "program.py", ["python", "commands"]),
    "second": Release(
        SECOND, ["sqlite", "postgres", "cubes"], "program", ["arrays", "jobs", "commands", "cubes"]
    ),
}


def run_released(release, arguments, folder, **variables):
    """Run a script with a release's code and a home in `folder`, and return what it printed."""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("BULKFIT_")}
    environment |= environment_of(release.commit) | {"BULKFIT_HOME": f"{folder}/home"} | variables
    command = [sys.executable, *arguments]
    return subprocess.check_output(command, cwd=folder, env=environment)


def pack(home, path):
    """Write a home into an archive that names no owner and no time."""

    def anonymous(member):
        member.uid = member.gid = member.mtime = 0
        member.uname = member.gname = ""
        return member

    with tarfile.open(path, "w:xz") as archive:
        for entry in sorted(home.iterdir()):
            archive.add(entry, entry.name, filter=anonymous)


def make(name, output):
    """Write the archives and the JSON of one release into the folder `output`."""
    release = RELEASES[name]
    for archive in release.archives:
        with tempfile.TemporaryDirectory() as folder:
            home, fill = Path(folder, "home"), [HERE / name / "fill.py", archive]
            if archive == "postgres":
                with Postgres() as server:
                    url = server.new_database()
                    run_released(release, fill, folder, BULKFIT_DATABASE_URL=url)
                    dump = [server.bin / "pg_dump", "--no-owner", "--file", home / "dump.sql", url]
                    subprocess.run(dump, check=True)
            else:
                run_released(release, fill, folder)
            pack(home, output / f"{archive}.tar.xz")
    for part in release.parts:
        with tempfile.TemporaryDirectory() as folder:
            printed = run_released(release, [HERE / name / release.program, part], folder)
        (output / f"{part}.json").write_bytes(printed)


if __name__ == "__main__":
    make(sys.argv[1], Path(sys.argv[2]) if sys.argv[2:] else HERE / sys.argv[1])
