"""docker-compose.yml without Docker: its structure, and its commands as plain processes."""

import os
import pkgutil
import re
import shutil
import subprocess
import sys
from contextlib import closing
from importlib import import_module
from pathlib import Path

import pytest
import yaml

from bulkfit.solvers import kernels
from tests.support.servers import PASSWORD, Redis, needs, until
from tests.support.site import BULKFIT, ROOT, Site, sample

TEXT = (ROOT / "docker-compose.yml").read_text()


def test_nothing_is_open_unchecked_or_run_as_root():
    compose = yaml.safe_load(TEXT)
    for name, service in compose["services"].items():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert "healthcheck" in service or name == "cli"
        for source in (volume.split(":")[0] for volume in service["volumes"]):
            assert source in compose["volumes"] or (ROOT / source).exists()
    assert not {"container_name", "ports"} & compose["services"]["worker"].keys(), "it must scale"
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["bulkfit"]
    for sources in re.findall(r"^COPY (.*) \S+$", dockerfile, re.MULTILINE):
        assert all((ROOT / source).exists() for source in sources.split())


def test_docker_compose_accepts_the_file():
    needs(shutil.which("docker-compose"), "needs docker-compose, though no engine")
    environment = os.environ | {"POSTGRES_PASSWORD": "a", "REDIS_PASSWORD": "b"}
    subprocess.run(["docker-compose", "config", "-q"], cwd=ROOT, env=environment, check=True)


@pytest.mark.slow
def test_its_commands_and_settings_run_a_job(tmp_path, postgres):
    needs(shutil.which("redis-cli"), "needs redis-cli")
    broker = Redis()
    text = re.sub(r"\$\{\w+:\?[^}]*\}", PASSWORD, TEXT)
    for inside, here in {
        f"postgresql://bulkfit:{PASSWORD}@postgres:5432/bulkfit": postgres.new_database(),
        "@redis:": "@127.0.0.1:",
        " /config/": f" {ROOT}/config/",
        " /datasets": f" {tmp_path}/datasets",
        "6379": str(broker.port),
        '"5432"': f'"{postgres.port}"',
    }.items():
        assert inside in text
        text = text.replace(inside, here)
    services = yaml.safe_load(text)["services"]

    def healthy(name):
        kind, *command = services[name]["healthcheck"]["test"]
        path = os.pathsep.join([str(postgres.bin), str(Path(BULKFIT).parent), os.environ["PATH"]])
        environment = os.environ | site.environment | services[name]["environment"] | {"PATH": path}
        return subprocess.run(command, shell=kind == "CMD-SHELL", env=environment).returncode == 0

    _, *options = services["redis"]["command"]
    broker.launch(broker.binary, *options, "--port", broker.port, "--bind", "127.0.0.1")
    try:
        with closing(Site(tmp_path)) as site:
            site.environment |= services["cli"]["environment"]
            assert healthy("redis") and healthy("postgres") and not healthy("worker")
            site.start(
                *services["worker"]["command"], environment=services["worker"]["environment"]
            )
            site.run("submit", site.write("data.csv", sample()), "--by", "k", "--wait")
            assert "succeeded" in site.run(*services["cli"]["command"]).stdout
            until(lambda: healthy("worker"))
    finally:
        broker.stop()


@pytest.mark.slow
def test_the_image_is_built_with_every_kernel(tmp_path):
    (command,) = re.findall(r"^RUN python (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE)
    environment = {"HOME": str(tmp_path)}
    subprocess.run([sys.executable, *command.split()], env=environment, check=True)
    compiled = {path.name.split("-")[0] for path in tmp_path.glob(".cache/bulkfit-kernels/*.o")}
    modules = pkgutil.iter_modules(kernels.__path__, f"{kernels.__name__}.")
    entries = {it.name for it in modules if hasattr(import_module(it.name), "kernel")}
    assert compiled == {name.rpartition(".")[2] for name in entries}

    fit = "import bulkfit, sys; bulkfit.fit([0, 1], [1, 2]); assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", fit], env=environment, check=True)
