"""Print pip constraints that hold each of the package's dependencies at its lower bound."""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = project["optional-dependencies"]
for_users = extras.keys() - {"test", "benchmarks", "lint"}
for requirement in *project["dependencies"], *(r for name in for_users for r in extras[name]):
    name, _, version = requirement.partition(">=")
    print(f"{name.partition('[')[0]}=={version}")
