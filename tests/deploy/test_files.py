"""What can be checked of the image, Compose and Kubernetes without an engine or a cluster."""

import os
import re
import shutil
import subprocess
import tomllib
from itertools import takewhile
from pathlib import PurePosixPath

import pytest
import yaml

import graphexp
from graphexp.engine.graph.scratch import SCRATCH_VARIABLE
from graphexp.engine.snapshot.cache import CACHE_VARIABLE
from graphexp_service.core.auth.rights import Right
from graphexp_service.core.auth.tokens import Tokens
from tests.deploy.files import DEPLOY, ROOT, alerts, check, flags, installed, load

KUBERNETES = DEPLOY / "kubernetes"
MANIFESTS = [
    KUBERNETES / "cli.yaml",
    *(path for path in sorted(KUBERNETES.glob("base/*")) if path.stem != "kustomization"),
    KUBERNETES / "live/clean.yaml",
    KUBERNETES / "kafka/reader.yaml",
]
OBJECTS = [found for path in MANIFESTS for found in yaml.safe_load_all(path.read_text())]


def pod_of(found):
    spec = found["spec"]
    inner = spec.get("jobTemplate") or spec.get("template")
    return pod_of(inner) if inner else spec


PODS = {
    found["metadata"]["name"]: pod_of(found)
    for found in OBJECTS
    if found["kind"] in ("Deployment", "StatefulSet", "CronJob", "Pod")
}
SETTINGS = load("kubernetes/base/settings.yaml")["data"]
SERVICES = load("compose.yaml")["services"]
LIVE_SERVICES = load("compose.live.yaml")["services"]


def test_hadolint_accepts_the_dockerfile():
    assert check(installed("hadolint"), DEPLOY / "Dockerfile") == ""


def test_the_compose_files_follow_the_specification():
    schema = "--builtin-schema", "vendor.compose-spec"
    check(installed("check-jsonschema"), *schema, *DEPLOY.glob("compose*.yaml"))


def test_the_manifests_follow_the_kubernetes_schemas():
    said = check(installed("kubernetes-validate"), "--strict", "-k", "1.31", *MANIFESTS)
    assert said.count(" passed ") == len(OBJECTS)


@pytest.mark.parametrize("folder", ["base", "autoscaled", "live", "kafka", "s3"])
def test_a_kustomization_lists_the_files_beside_it(folder):
    folder = KUBERNETES / folder
    kustomization = load(folder / "kustomization.yaml")
    patches = [patch["path"] for patch in kustomization.get("patches", ()) if "path" in patch]
    listed = {folder / name for name in (*kustomization.get("resources", ()), *patches)}
    assert all(path.exists() for path in listed)
    assert set(folder.iterdir()) - listed == {folder / "kustomization.yaml"}


def test_the_graph_is_frozen_until_it_is_switched():
    assert not load("kubernetes/base/kustomization.yaml")["components"]
    assert "GRAPHEXP_LIVE" not in {*SETTINGS, *SERVICES["service"]["environment"]}
    assert SERVICES["worker"]["volumes"] == [
        "snapshots:/snapshots:ro",
        "reports:/reports",
        "scratch:/scratch",
    ]


def test_the_live_compose_file_sets_the_flag_and_lets_both_programs_write():
    assert LIVE_SERVICES["worker"]["volumes"] == ["snapshots:/snapshots"]
    assert LIVE_SERVICES["service"] == {
        "environment": {"GRAPHEXP_LIVE": "true"},
        "volumes": ["snapshots:/snapshots"],
    }


def test_the_live_component_sets_the_flag_and_lets_both_programs_write():
    def patch_of(role):
        """A patch is merged by names, and a wrong one would add an item in place of changing it."""
        patch = load(f"kubernetes/live/{role}.yaml")
        pod, (container,) = pod_of(patch), pod_of(patch)["containers"]
        assert container["name"] == PODS[patch["metadata"]["name"]]["containers"][0]["name"]
        return pod, container

    _, service = patch_of("service")
    assert service["env"] == [{"name": "GRAPHEXP_LIVE", "value": "true"}]
    for role in ("service", "worker"):
        pod, container = patch_of(role)
        (mount,), (volume,) = container["volumeMounts"], pod["volumes"]
        assert mount["readOnly"] is volume["persistentVolumeClaim"]["readOnly"] is False
        mounts_of_base = PODS[f"graphexp-{role}"]["containers"][0]["volumeMounts"]
        assert mount | {"readOnly": True} in mounts_of_base
        assert volume["name"] == mount["name"]


def test_the_s3_component_takes_the_shared_volume_from_every_pod_that_it_can_reach():
    files = (KUBERNETES / "s3/pods.yaml", KUBERNETES / "s3/clean.yaml")
    patches = [patch for path in files for patch in yaml.safe_load_all(path.read_text())]
    sharing = {
        (name, volume["name"])
        for name, pod in PODS.items()
        for volume in pod["volumes"]
        if "persistentVolumeClaim" in volume and name != "graphexp-cli"
    }
    for patch in patches:
        name, pod = patch["metadata"]["name"], pod_of(patch)
        (container,) = pod["containers"]
        assert container["name"] == PODS[name]["containers"][0]["name"]
        for volume in pod["volumes"]:
            assert volume["persistentVolumeClaim"] is None
            sharing.remove((name, volume["name"]))
    assert not sharing
    assert load("kubernetes/s3/settings.yaml")["data"][CACHE_VARIABLE].startswith("/snapshots/")


def test_compose_publishes_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert {port.split(":")[0] for port in ports} == {"127.0.0.1"}


def test_images_are_pinned_and_ours_is_this_release():
    images = {service["image"] for service in SERVICES.values()}
    assert all(re.search(r":v?\d+\.\d+\.\d+", image) for image in images)
    assert f"graphexp-audit:{graphexp.__version__}" in images
    assert {LIVE_SERVICES[name]["image"] for name in ("clean", "kafka-reader")} <= images
    assert {pod["containers"][0]["image"] for pod in PODS.values()} <= images


@pytest.mark.parametrize("name", PODS)
def test_a_pod_is_confined_and_gets_no_stray_variables(name):
    pod, (container,) = PODS[name], PODS[name]["containers"]
    assert pod["securityContext"]["runAsNonRoot"]
    assert container["securityContext"]["readOnlyRootFilesystem"]
    assert pod["enableServiceLinks"] is False
    assert {m["name"] for m in container["volumeMounts"]} >= {v["name"] for v in pod["volumes"]}


def test_every_variable_sets_a_flag_or_the_scratch_folder():
    given = {*SETTINGS, *SERVICES["service"]["environment"], *SERVICES["worker"]["environment"]}
    assert given - {flag.envvar for flag in flags()} == {SCRATCH_VARIABLE}


def test_the_image_installs_only_extras_that_exist():
    (extras,) = re.findall(r'pip install .*"\.\[(.*)\]"', (DEPLOY / "Dockerfile").read_text())
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(extras.split(",")) <= set(project["optional-dependencies"])


@pytest.mark.parametrize("name", ["clean", "kafka-reader"])
def test_compose_and_kubernetes_give_a_command_only_flags_that_it_has(name):
    *_, script = LIVE_SERVICES[name]["command"]
    arguments = PODS[f"graphexp-{name}"]["containers"][0]["args"]
    program, *subcommand = takewhile(str.isalpha, arguments)
    assert " ".join([program, *subcommand]) in script
    flags_given = {word for word in (*script.split(), *arguments) if word.startswith("--")}
    assert flags_given <= set(check(installed(program), *subcommand, "--help").split())


def test_every_path_in_the_settings_is_mounted():
    mounts = {m["mountPath"] for m in PODS["graphexp-service"]["containers"][0]["volumeMounts"]}
    paths = [PurePosixPath(value) for value in SETTINGS.values() if value.startswith("/")]
    folders = {str(path if str(path) in mounts else path.parent) for path in paths}
    assert folders == mounts - {"/tmp"}


def test_every_flag_and_alert_is_documented():
    page = (ROOT / "docs/operations.md").read_text()
    assert [flag.opts[0] for flag in flags() if f"`{flag.opts[0]}`" not in page] == []
    headings = re.findall(r"^### (GraphExp\w+)", page, re.MULTILINE)
    assert headings == [rule["alert"] for rule in alerts()]


def test_secrets_are_private_distinct_and_never_replaced(tmp_path):
    def make():
        check(DEPLOY / "make-secrets.sh", tmp_path / "secrets")
        return {path.name: path.read_text() for path in (tmp_path / "secrets").iterdir()}

    first = make()
    assert set(first) >= {*load("compose.yaml")["secrets"], *load("compose.live.yaml")["secrets"]}
    assert len(set(first.values())) == len(first)
    assert (tmp_path / "secrets").stat().st_mode & 0o077 == 0
    assert make() == first


def test_an_existing_token_file_gains_tokens_for_the_other_rights_once(tmp_path):
    tokens, own_token = tmp_path / "tokens", "a-token-of-the-operators-own"
    tokens.write_text(f"audit {own_token}")  # Without a newline, as some editors leave it.
    check(DEPLOY / "make-secrets.sh", tmp_path)
    grant_for = Tokens(tokens).grant_for
    assert grant_for(f"Bearer {own_token}").rights == {Right.AUDIT}
    assert grant_for(f"Bearer {(tmp_path / 'ingest-token').read_text()}").rights == {Right.INGEST}
    moderators = grant_for(f"Bearer {(tmp_path / 'decide-token').read_text()}")
    assert moderators.rights == {Right.EXPLAIN, Right.DECIDE}
    assert grant_for(f"Bearer {(tmp_path / 'erase-token').read_text()}").rights == {Right.ERASE}
    modellers = grant_for(f"Bearer {(tmp_path / 'detectors-token').read_text()}")
    assert modellers.rights == {Right.AUDIT, Right.DETECTORS}

    tokens.write_text(f"audit {own_token}\n")  # The operator withdraws them.
    check(DEPLOY / "make-secrets.sh", tmp_path)
    assert tokens.read_text() == f"audit {own_token}\n"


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
