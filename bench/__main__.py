import argparse
import os
import platform
import resource
import sys
import tempfile
from pathlib import Path

import uvloop

if len(os.sched_getaffinity(0)) < 2:
    sys.exit("The benchmark needs two cores.")

from bench import cases
from bench.rig import Rig


async def run(options):
    for name in options.cases or cases.ALL:
        # A rig for each, so that no idle process of an earlier one shares the core.
        with tempfile.TemporaryDirectory(prefix="apio-bench-") as folder:
            async with Rig(Path(folder), options.rounds, options.seconds) as rig:
                await rig.start()
                await cases.ALL[name](rig)


parser = argparse.ArgumentParser(
    prog="scripts/bench", description="Prints medians of interleaved rounds, as Markdown."
)
parser.add_argument("cases", nargs="*", metavar="CASE", help=f"any of {', '.join(cases.ALL)} (default: all)")
parser.add_argument("--rounds", type=int, default=7)
parser.add_argument("--seconds", type=int, default=3, help="the length of one round of wrk")
arguments = parser.parse_args()
if unknown := set(arguments.cases) - set(cases.ALL):
    parser.error(f"unknown case: {', '.join(unknown)}")
resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
model = next(
    line
    for line in Path("/proc/cpuinfo").read_text().splitlines()
    if line.startswith(("model name", "CPU part"))
)
print(f"{model.partition(': ')[2]}, {os.cpu_count()} cores, Python {platform.python_version()}")
uvloop.run(run(arguments))
