"""Check a manifest against the Dask operator's own schema, with no Kubernetes at hand.

pip install jsonschema pyyaml && pip install --no-deps dask-kubernetes
python cluster/kubernetes/validate.py [MANIFEST]
"""

import sys
from importlib.metadata import distribution
from pathlib import Path

import yaml
from jsonschema import Draft4Validator

DEFINITIONS = "dask_kubernetes/operator/deployment/helm/dask-kubernetes-operator/crds"


def closed(schema):
    """The schema with unknown fields forbidden, so that a misspelt one is an error."""
    schema = dict(schema)
    if "properties" in schema:
        schema["properties"] = {name: closed(part) for name, part in schema["properties"].items()}
        schema.setdefault("additionalProperties", False)
    if "items" in schema:
        schema["items"] = closed(schema["items"])
    return schema


def main(argv=None):
    (path,) = (sys.argv[1:] if argv is None else argv) or [Path(__file__).with_name("job.yaml")]
    manifest = yaml.safe_load(Path(path).read_text())
    operator = distribution("dask-kubernetes")
    file = operator.locate_file(f"{DEFINITIONS}/{manifest['kind'].lower()}.yaml")
    definition = yaml.safe_load(file.read_text())["spec"]
    versions = {f"{definition['group']}/{v['name']}": v for v in definition["versions"]}
    schema = versions[manifest["apiVersion"]]["schema"]["openAPIV3Schema"]["properties"]["spec"]
    errors = list(Draft4Validator(closed(schema)).iter_errors(manifest["spec"]))
    for error in errors:
        print(f"{path}: spec{error.json_path[1:]}: {error.message}", file=sys.stderr)
    if not errors:
        print(f"{path} is a valid {manifest['kind']} for dask-kubernetes {operator.version}.")
    return 1 if errors else 0


if __name__ == "__main__":
    sys.exit(main())
