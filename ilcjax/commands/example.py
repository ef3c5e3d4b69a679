"""ilcjax example: list the bundled studies, or copy one into the current folder."""

from argparse import Namespace
from pathlib import Path

from ilcjax import examples
from ilcjax.core.errors import InputError, require_choice
from ilcjax.files.writing import deliver


def execute(arguments: Namespace) -> int:
    """Run the command, and return its exit status."""
    studies = examples.bundled()
    if arguments.name is None:
        for name, path in studies.items():
            print(f"{name:16}{examples.title(path)}")
        return 0
    source = studies[require_choice(arguments.name.removesuffix(".toml"), studies, "NAME")]
    target, content = Path(source.name), source.read_bytes()
    if target.exists() and target.read_bytes() != content:
        raise InputError("already exists and differs; move it first", file=str(target))
    deliver(target, content)
    print(f"Wrote {target}. Edit it, then run: ilcjax sweep {target}")
    return 0
