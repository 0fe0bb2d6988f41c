"""What can be checked of the image, Compose and Kubernetes without an engine or a cluster."""

import os
import re
import shutil
import subprocess
from pathlib import PurePosixPath

import pytest
import yaml

import graphexp
from tests.deploy.files import DEPLOY, ROOT, check, flags, installed, load, rules

KUBERNETES = DEPLOY / "kubernetes"
MANIFESTS = [
    KUBERNETES / "cli.yaml",
    *(path for path in sorted(KUBERNETES.glob("base/*")) if path.stem != "kustomization"),
]
OBJECTS = [found for path in MANIFESTS for found in yaml.safe_load_all(path.read_text())]
PODS = {
    found["metadata"]["name"]: found["spec"].get("template", found)["spec"]
    for found in OBJECTS
    if found["kind"] in ("Deployment", "StatefulSet", "Pod")
}
SETTINGS = load("kubernetes/base/settings.yaml")["data"]
SERVICES = load("compose.yaml")["services"]


def test_hadolint_accepts_the_dockerfile():
    assert check(installed("hadolint"), DEPLOY / "Dockerfile") == ""


def test_the_compose_file_follows_the_specification():
    schema = "--builtin-schema", "vendor.compose-spec"
    check(installed("check-jsonschema"), *schema, DEPLOY / "compose.yaml")


def test_the_manifests_follow_the_kubernetes_schemas():
    said = check(installed("kubernetes-validate"), "--strict", "-k", "1.31", *MANIFESTS)
    assert said.count(" passed ") == len(OBJECTS)


@pytest.mark.parametrize("folder", [KUBERNETES / "base", KUBERNETES / "autoscaled"])
def test_a_kustomization_lists_the_files_beside_it(folder):
    listed = {folder / name for name in load(folder / "kustomization.yaml")["resources"]}
    assert all(path.exists() for path in listed)
    assert set(folder.iterdir()) - listed == {folder / "kustomization.yaml"}


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_images_are_pinned_and_ours_is_this_release():
    images = {service["image"] for service in SERVICES.values()}
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)
    assert f"graphexp-audit:{graphexp.__version__}" in images
    assert {pod["containers"][0]["image"] for pod in PODS.values()} <= images


@pytest.mark.parametrize("name", PODS)
def test_a_pod_is_confined_and_gets_no_stray_variables(name):
    pod, (container,) = PODS[name], PODS[name]["containers"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert pod["enableServiceLinks"] is False
    assert {m["name"] for m in container["volumeMounts"]} >= {v["name"] for v in pod["volumes"]}


def test_every_variable_sets_a_flag():
    given = {*SETTINGS, *SERVICES["service"]["environment"], *SERVICES["worker"]["environment"]}
    assert given <= {flag.envvar for flag in flags()}


def test_every_path_in_the_settings_is_mounted():
    mounts = {m["mountPath"] for m in PODS["graphexp-service"]["containers"][0]["volumeMounts"]}
    paths = [PurePosixPath(value) for value in SETTINGS.values() if value.startswith("/")]
    assert {str(path.parent) for path in paths} == mounts - {"/tmp"}


def test_every_flag_and_alert_is_documented():
    page = (ROOT / "docs/operations.md").read_text()
    assert [flag.opts[0] for flag in flags() if f"`{flag.opts[0]}`" not in page] == []
    headings = re.findall(r"^### (GraphExp\w+)", page, re.MULTILINE)
    assert headings == [rule["alert"] for rule in rules()]


def test_secrets_are_private_distinct_and_never_replaced(tmp_path):
    def make():
        check(DEPLOY / "make-secrets.sh", tmp_path / "secrets")
        return {path.name: path.read_text() for path in (tmp_path / "secrets").iterdir()}

    first = make()
    assert set(first) >= set(load("compose.yaml")["secrets"])
    assert len(set(first.values())) == len(first)
    assert (tmp_path / "secrets").stat().st_mode & 0o077 == 0
    assert make() == first


@pytest.fixture
def enter(tmp_path):
    """Runs a command through the entrypoint, laid out as in the image."""
    for folder in ("bin", "kernels/search"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "kernels/search/code").write_text("compiled")
    entrypoint = shutil.copy(DEPLOY / "image/entrypoint.sh", tmp_path / "bin")

    def enter(cache, *command):
        environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
        command = entrypoint, *command
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)

    return enter


def test_the_entrypoint_copies_the_kernels_at_a_start_and_a_restart(enter, tmp_path):
    for _ in range(2):
        done = enter(tmp_path / "cache", "cat", tmp_path / "cache/search/code")
        assert (done.stdout, done.stderr) == ("compiled", "")


def test_the_entrypoint_warns_and_goes_on_with_nowhere_to_write(enter, tmp_path):
    (tmp_path / "file").touch()
    done = enter(tmp_path / "file/cache", "echo", "started")
    assert done.stdout == "started\n"
    assert "compiled at each start" in done.stderr
