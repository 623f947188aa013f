"""The command line that every example shares."""

import argparse
from pathlib import Path
from typing import Any


def parse(description: str | None, path: str | None = None, **flags: str) -> argparse.Namespace:
    """`flags` are an example's own switches, with their help. `path` is that of an input file."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="run at a small size, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path(), help="the folder for pictures")
    if path:
        parser.add_argument("path", nargs="?", type=Path, help=path)
    for name, text in flags.items():
        parser.add_argument(f"--{name}", action="store_true", help=text)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    options.sizes = (
        {"num_warmup": 100, "num_samples": 100, "num_chains": 2} if options.quick else {}
    )

    def save(figure: Any, name: str) -> None:
        figure.savefig(options.output / f"{name}.png", dpi=130)
        print("Saved", options.output / f"{name}.png")

    options.save = save
    return options
