"""Each deployment file passes its real checker, and a copy with one mistake does not."""

import os
import re
import shutil
import subprocess
import sysconfig
from importlib.metadata import distribution
from pathlib import Path

import jsonschema
import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import ValidationError

DEPLOY = Path(__file__).parents[1]
TOOLS = Path(sysconfig.get_path("scripts"))
DASKJOB_CRD = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds/daskjob.yaml"
OLDEST_KUBERNETES = "1.31"


def complaints(*command, **env):
    """What a checker printed, if it failed or warned."""
    done = subprocess.run(
        command, stdin=subprocess.DEVNULL, capture_output=True, text=True, env=os.environ | env
    )
    if done.returncode or done.stderr:
        return f"exit status {done.returncode}: {done.stdout}{done.stderr}"
    return ""


def hadolint(path):
    return complaints(TOOLS / "hadolint", "--failure-threshold=info", path)


def compose(path):
    return complaints(TOOLS / "check-jsonschema", "--builtin-schema=vendor.compose-spec", path)


def shellcheck(path):
    return complaints("shellcheck", path)


def sbatch(path):
    """sbatch parses options in order and stops at --version, before it would call a controller."""
    settings = path.with_name("slurm.conf")
    settings.write_text("ClusterName=check\nSlurmctldHost=localhost\n")
    directives = re.findall(r"^#SBATCH (\S+)$", path.read_text(), re.MULTILINE)
    assert len(directives) == path.read_text().count("#SBATCH")
    return complaints("sbatch", *directives, "--version", SLURM_CONF=str(settings))


def systemd(path):
    """systemd-analyze wants the program to exist, and only warns of an unknown key."""
    service = path.with_suffix(".service")
    service.write_text(service.read_text().replace("/opt/dkmeans/bin/dkmeans", "/bin/true"))
    return complaints("systemd-analyze", "verify", "--man=no", "--recursive-errors=no", path)


def kubernetes(path):
    """Unlike its command, kubernetes_validate's function raises on a kind that it does not know."""
    try:
        for resource in yaml.safe_load_all(path.read_text()):
            if resource["kind"] == "DaskJob":
                validate_daskjob(resource)
            else:
                kubernetes_validate.validate(resource, OLDEST_KUBERNETES, strict=True)
    except (
        ValidationError,
        jsonschema.ValidationError,
        kubernetes_validate.SchemaNotFoundError,
    ) as e:
        return e.message
    return ""


def validate_daskjob(resource):
    crd = yaml.safe_load(distribution("dask-kubernetes").locate_file(DASKJOB_CRD).read_text())[
        "spec"
    ]
    versions = {f"{crd['group']}/{version['name']}": version for version in crd["versions"]}
    schema = versions[resource["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    jsonschema.Draft4Validator(closed(schema)).validate(resource["spec"])


def closed(schema):
    """The schema with unknown keys refused. As published, it accepts any misspelling."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {key: closed(part) for key, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


# The checker, its file, some text there, a mistake to put in its place, and the complaint.
CASES = [
    (hadolint, "docker/Dockerfile", "USER 1000:1000", "USER root", "DL3002"),
    (compose, "compose/compose.yaml", "stop_grace_period", "stop_grace", "stop_grace"),
    (kubernetes, "kubernetes/cronjob.yaml", "backoffLimit", "backofLimit", "backofLimit"),
    (kubernetes, "kubernetes/cronjob.yaml", "kind: CronJob", "kind: KronJob", "KronJob"),
    (kubernetes, "kubernetes/daskjob.yaml", "readinessProbe", "readyProbe", "readyProbe"),
    (kubernetes, "kubernetes/daskjob.yaml", "policyTypes", "policyKinds", "policyKinds"),
    (shellcheck, "slurm/dkmeans.sbatch", '"$SLURMD_NODENAME"', "$SLURMD_NODENAME", "SC2086"),
    (sbatch, "slurm/dkmeans.sbatch", "--ntasks", "--ntusks", "ntusks"),
    (sbatch, "slurm/dkmeans.sbatch", "B:TERM@", "B:TERN@", "signal"),
    (systemd, "systemd/dkmeans.service", "MemoryMax", "MemoryMost", "MemoryMost"),
    (systemd, "systemd/dkmeans.timer", "02:00", "25:00", "25:00"),
]


@pytest.mark.parametrize(("check", "name", "right", "wrong", "complaint"), CASES)
def test_passes_and_fails_with_a_mistake(tmp_path, check, name, right, wrong, complaint):
    path = shutil.copytree(DEPLOY, tmp_path / "deploy") / name
    assert check(path) == ""
    path.write_text(path.read_text().replace(right, wrong))
    assert complaint in check(path)
