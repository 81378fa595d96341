"""Each module here that defines a Click command `main` is a benchmark of the same name."""

from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules

import click


class Benchmarks(click.Group):
    """Finds the commands, and imports only those that are asked for."""

    def list_commands(self, _: click.Context) -> list[str]:
        modules = iter_modules([str(Path(__file__).parent)])
        return [module.name.replace("_", "-") for module in modules if module.name[0] != "_"]

    def get_command(self, context: click.Context, name: str) -> click.Command | None:
        if name not in self.list_commands(context):
            return None
        return getattr(import_module(f"benchmarks.{name.replace('-', '_')}"), "main", None)


main = Benchmarks(
    help="Measure dkmeans against its targets and its peers.",
    context_settings={"show_default": True, "max_content_width": 100},
)

if __name__ == "__main__":
    main(prog_name="python -m benchmarks")
