"""Replay the Dockerfile without Docker, and run jobs from the result as users who are not root.

    python check_dockerfile.py PYTHON FOLDER

PYTHON is of the base image's version. FOLDER, which must be new, stands for the image's root:
it is put before every absolute path. Run this as root, with both where any user can read them.
The fits are left in FOLDER/results.jsonl.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from fnmatch import fnmatch
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[1]


@dataclass
class Image:
    """What the instructions have set so far."""

    root: Path
    environment: dict[str, str] = field(default_factory=dict)
    user: str = "0:0"
    workdir: str = "/"
    entrypoint: list[str] = field(default_factory=list)
    command: list[str] = field(default_factory=list)

    def run(self, *command: str) -> None:
        """Run a command as the image's user. Root keeps this machine's settings for pip."""
        uid, gid = map(int, self.user.split(":"))
        environment = (dict(os.environ) if uid == 0 else {}) | self.environment
        options = {"user": uid, "group": gid, "extra_groups": [], "umask": 0o022}
        subprocess.run(command, env=environment, cwd=self.workdir, check=True, **options)


def start_from(image: Image, base: str, python: str) -> None:
    """Stand in for the base image with a virtual environment of the same Python."""
    version = subprocess.check_output([python, "--version"], text=True).split()[1]
    assert base == f"python:{version.rpartition('.')[0]}-slim", f"{version} is not that of {base}"
    image.run(python, "-m", "venv", f"{image.root}/usr/local")
    image.environment["PATH"] = f"{image.root}/usr/local/bin:/usr/bin:/bin"


def copy(sources: list[str], target: str) -> None:
    """Copy as COPY does, if .dockerignore lets the sources through."""
    for source in sources:
        is_ignored = False
        for rule in (CHECKOUT / ".dockerignore").read_text().split():
            if fnmatch(source.split("/")[0], rule.removeprefix("!")):
                is_ignored = not rule.startswith("!")
        assert not is_ignored, f".dockerignore keeps {source} out of the build"
        if (CHECKOUT / source).is_dir():
            shutil.copytree(CHECKOUT / source, target, ignore=shutil.ignore_patterns("__pycache__"))
        else:
            Path(target.rpartition("/")[0]).mkdir(parents=True, exist_ok=True)
            shutil.copy(CHECKOUT / source, target)


def build(python: str, root: Path) -> Image:
    """Carry out the Dockerfile's instructions under `root`."""
    image = Image(root, workdir=str(root))
    for line in (CHECKOUT / "Dockerfile").read_text().replace("\\\n", "").splitlines():
        if not line or line.startswith("#"):
            continue
        instruction, argument = re.sub(r"(?<=[\s='\"])/", f"{root}/", line).split(maxsplit=1)
        match instruction:
            case "FROM":
                start_from(image, argument, python)
            case "COPY":
                *sources, target = argument.split()
                copy(sources, target)
            case "RUN":
                image.run("/bin/sh", "-c", argument)
            case "ENV":
                image.environment |= dict(pair.split("=", 1) for pair in shlex.split(argument))
            case "USER":
                image.user = argument
            case "WORKDIR":
                image.workdir = argument
            case "ENTRYPOINT":
                image.entrypoint = json.loads(argument)
            case "CMD":
                image.command = json.loads(argument)
            case _:
                sys.exit(f"Teach {__file__} the Dockerfile's instruction {instruction}.")
    return image


def run_container(image: Image, user: str) -> None:
    """Run the jobs as a user, and then empty the folders, as they are in a new container."""
    assert not user.startswith("0:"), "the image must not run as root"
    image.user = user
    home, work, datasets = image.environment["HOME"], image.workdir, f"{image.root}/datasets"
    image.environment["BULKFIT_DATA_URL"] = datasets
    shutil.copytree(CHECKOUT / "examples", f"{work}/examples")
    for name in ("README.md", ".ci/check_job.py"):
        shutil.copy(CHECKOUT / name, work)
    subprocess.run(["chown", "-R", user, *Path(work).iterdir()], check=True)

    image.run("python", "check_job.py", "README.md", "results.jsonl")
    image.run(*image.entrypoint, *image.command, "--burst")
    assert not list(Path(home).rglob("*.o")), f"user {user} could not load the image's kernels"
    shutil.copy(f"{work}/results.jsonl", image.root)
    subprocess.run(["find", home, work, datasets, "-mindepth", "1", "-delete"], check=True)


def main(python: str, folder: str) -> None:
    if os.geteuid() != 0:
        sys.exit("Run this as root, since it changes users as the Dockerfile does.")
    root = Path(folder).resolve()
    root.mkdir(mode=0o755)
    image = build(python, root)
    for user in (image.user, "54321:54321"):  # the second has no passwd entry on any likely host
        run_container(image, user)
        print(f"The Dockerfile's steps give a bulkfit that works for user {user}.")


if __name__ == "__main__":
    main(*sys.argv[1:])
