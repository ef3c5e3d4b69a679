"""Prints one Markdown table for each group, after the device and the versions."""

import argparse
import importlib
import platform

USUAL_GROUPS = ("waits", "studies", "norms", "laws", "trials", "orders", "scale", "tuning")
USUAL_GROUPS += ("reading", "maps", "frequencies", "bands", "hunt", "band_hunt", "line_hunt")
GROUPS = (*USUAL_GROUPS, "workflows", "costs", "gpu", "devices")  # the last four run only by name


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
    parser.add_argument("--method", help="with the group costs, refit only this method")
    parser.add_argument("--short", action="store_true", help="with gpu or devices, a few rows")
    arguments = parser.parse_args()
    groups = arguments.groups or USUAL_GROUPS
    if unknown := set(groups) - set(GROUPS):
        parser.error(f"unknown group {unknown.pop()}")
    if arguments.method:
        from benchmarks.costs import GRIDS

        if groups != ["costs"] or arguments.method not in GRIDS:
            parser.error(f"--method goes with the group costs, and is one of {', '.join(GRIDS)}")
    if arguments.short and groups not in (["gpu"], ["devices"]):
        parser.error("--short goes with the group gpu or devices")
    import jax

    from benchmarks import timing
    from ilcjax.storage.manifest import versions

    devices = jax.local_devices()
    print(
        f"Device: {len(devices)} × {devices[0].device_kind}. Host: {timing.processor()}, ", end=""
    )
    print(f"{timing.CORES} cores, {platform.system()}.")
    print("Versions:", ", ".join(f"{name} {version}" for name, version in versions().items()))
    for name in groups:
        group = importlib.import_module(f"benchmarks.{name}")
        print(f"\n## {name}\n\n| {' | '.join(group.HEADER)} |\n|{'---|' * len(group.HEADER)}")
        chosen = (
            [arguments.method] if arguments.method else group.SHORT if arguments.short else None
        )
        for row in group.rows(chosen) if chosen else group.rows():
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
