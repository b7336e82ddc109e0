"""The image and the Kubernetes files, as far as they can be checked with no engine and no cluster."""

import copy
import importlib
import importlib.metadata
import importlib.util
import re
import tomllib

import pytest
import yaml
from jobs.harness import ROOT, absent, need

from fabdask import __version__
from fabdask._cli.run import run

DOCUMENTS = {
    document["kind"]: document
    for path in sorted((ROOT / "deploy" / "kubernetes").glob("*.yaml"))
    for document in yaml.safe_load_all(path.read_text())
}
CLUSTER = DOCUMENTS["DaskCluster"]
JOB = DOCUMENTS["CronJob"]["spec"]["jobTemplate"]["spec"]
PODS = {"job": JOB["template"]["spec"], **{role: CLUSTER["spec"][role]["spec"] for role in ("scheduler", "worker")}}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:kubernetes_validate")
@pytest.mark.parametrize("version", ["1.31", "1.34"])
@pytest.mark.parametrize("kind", sorted(set(DOCUMENTS) - {"DaskCluster"}))
def test_core_manifests_meet_the_kubernetes_schemas(kind, version):
    need("kubernetes_validate")
    import kubernetes_validate

    kubernetes_validate.validate(DOCUMENTS[kind], version, strict=True)
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate({**DOCUMENTS[kind], "spek": {}}, version, strict=True)


def strict(schema):
    """A CRD's schema as JSON Schema that refuses unknown fields, which Kubernetes would drop."""
    if isinstance(schema, list):
        return [strict(each) for each in schema]
    if not isinstance(schema, dict):
        return schema
    closed = {"additionalProperties": False} if schema.get("type") == "object" and "properties" in schema else {}
    return {**closed, **{key: strict(value) for key, value in schema.items()}}


def test_the_dask_cluster_meets_the_operators_schema():
    need("jsonschema")
    if not importlib.util.find_spec("dask_kubernetes"):
        absent("dask-kubernetes, which ships the schema, is not installed: .ci/run installs it")
    import jsonschema

    file = next(file for file in importlib.metadata.files("dask-kubernetes") if file.match("crds/daskcluster.yaml"))
    definition = yaml.safe_load(file.read_text())["spec"]
    (version,) = definition["versions"]
    assert CLUSTER["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert CLUSTER["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"]))
    validator.validate(CLUSTER["spec"])

    misspelt = copy.deepcopy(CLUSTER["spec"])
    misspelt["worker"]["spec"]["containers"][0]["resource"] = {}
    assert not validator.is_valid(misspelt)


@pytest.mark.parametrize("role", ["scheduler", "worker"])
def test_dask_accepts_the_pods_commands(role):
    program, command, *flags = PODS[role]["containers"][0]["args"]
    assert (program, command) == ("dask", role)
    context = importlib.import_module(f"distributed.cli.dask_{role}").main.make_context(role, flags)
    assert not context.params["preload_argv"]  # Where unknown flags end up.


def test_the_cron_job_runs_its_job_file_on_the_cluster(tmp_path):
    (tmp_path / "job.toml").write_text(DOCUMENTS["ConfigMap"]["data"]["job.toml"])
    container = PODS["job"]["containers"][0]
    assert container["args"] == ["fabdask", "run", "--job", f"{container['volumeMounts'][0]['mountPath']}/job.toml"]
    assert PODS["job"]["volumes"][0]["configMap"]["name"] == DOCUMENTS["ConfigMap"]["metadata"]["name"]
    given = run.make_context("run", ["--job", str(tmp_path / "job.toml")]).params
    port = CLUSTER["spec"]["scheduler"]["service"]["ports"][0]["port"]
    assert given["scheduler"] == f"tcp://{CLUSTER['metadata']['name']}-scheduler:{port}"
    admitted = DOCUMENTS["NetworkPolicy"]["spec"]["ingress"][0]["from"]
    assert {"podSelector": {"matchLabels": JOB["template"]["metadata"]["labels"]}} in admitted
    assert {pod["containers"][0]["image"].rpartition("/")[2] for pod in PODS.values()} == {f"fabdask:{__version__}"}


def test_the_dockerfile_copies_what_the_build_needs():
    folder, project = ROOT / "deploy" / "docker", tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    text = (folder / "Dockerfile").read_text()
    copied = {name for line in re.findall(r"^COPY (?!--)(.*) \S+$", text, re.MULTILINE) for name in line.split()}
    assert copied == {"pyproject.toml", project["readme"], project["name"]}
    assert {f"!{name}" for name in copied} <= set((folder / "Dockerfile.dockerignore").read_text().split())
    assert set(re.search(r'"\.\[(.*)\]"', text)[1].split(",")) <= set(project["optional-dependencies"])
