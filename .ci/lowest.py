"""Print pip constraints that hold each of the package's dependencies at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for requirement in *project["dependencies"], *extras["netcdf"], *extras["s3"]:
    name, _, version = requirement.partition(">=")
    print(f"{name.partition('[')[0]}=={version}")
