"""Prints one Markdown table for each group, after the device and the versions."""

import argparse
import importlib
import platform

GROUPS = ("norms", "laws", "trials", "orders", "scale", "tuning", "hunt")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
    groups = parser.parse_args().groups or GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    import jax

    from benchmarks import timing
    from ilcjax.engine.folder import versions

    devices = jax.local_devices()
    print(
        f"Device: {len(devices)} × {devices[0].device_kind}. Host: {timing.processor()}, ", end=""
    )
    print(f"{timing.CORES} cores, {platform.system()}.")
    print("Versions:", ", ".join(f"{name} {version}" for name, version in versions().items()))
    for name in groups:
        group = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n| {' | '.join(group.HEADER)} |\n|{'---|' * len(group.HEADER)}")
        for row in group.rows():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
