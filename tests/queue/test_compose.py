"""docker-compose.yml without Docker: its structure, and its commands as plain processes."""

import os
import re
import shutil
import subprocess
from contextlib import closing
from pathlib import Path

import pytest
import yaml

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
    assert re.findall(r"^USER (.*)", dockerfile, re.MULTILINE) == ["1000:1000"]
    for sources in re.findall(r"^COPY (.*) \S+$", dockerfile, re.MULTILINE):
        assert all((ROOT / source).exists() for source in sources.split())


def resolved_services(folder, **variables):
    """Return the services as docker-compose understands them, given these lines in `.env`."""
    needs(shutil.which("docker-compose"), "needs docker-compose, though no engine")
    environment = {name: os.environ[name] for name in ("PATH", "HOME") if name in os.environ}
    variables |= {"POSTGRES_PASSWORD": "a", "REDIS_PASSWORD": "b"}
    (folder / ".env").write_text("".join(f"{key}={value}\n" for key, value in variables.items()))
    command = ["docker-compose", "--env-file", folder / ".env", "--profile", "cli", "config"]
    output = subprocess.check_output(command, cwd=ROOT, env=environment)
    return yaml.safe_load(output)["services"]


def test_the_workers_and_the_cli_share_one_image_that_is_never_pulled(tmp_path):
    services = resolved_services(tmp_path)
    worker, cli = services["worker"], services["cli"]
    assert worker["image"] == cli["image"]
    assert "build" in worker and "build" not in cli
    assert (worker["pull_policy"], cli["pull_policy"]) == ("build", "never")


def test_every_service_that_reads_the_hosts_files_runs_as_their_owner(tmp_path):
    services = resolved_services(tmp_path, HOST_UID="501", HOST_GID="20")
    assert {services[name]["user"] for name in ("worker", "cli", "redis")} == {"501:20"}


def test_postgres_takes_any_free_port_unless_one_is_chosen(tmp_path):
    (free,) = resolved_services(tmp_path)["postgres"]["ports"]
    (chosen,) = resolved_services(tmp_path, POSTGRES_PORT="15432")["postgres"]["ports"]
    if isinstance(free, str):  # from Compose 1
        assert (free, chosen) == ("127.0.0.1::5432/tcp", "127.0.0.1:15432:5432/tcp")
    else:
        assert (free.get("published"), chosen["published"]) == (None, "15432")
        assert free["host_ip"] == chosen["host_ip"] == "127.0.0.1"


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
