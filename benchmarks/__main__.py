"""Run the benchmarks sequentially, each in a separate process, and print their tables."""

import argparse
import subprocess
import sys

DATA_BENCHMARKS = ["faithfulness", "stability", "studies", "gate", "units"]
BENCHMARK_NAMES = [
    "accuracy",
    "speed",
    "exact",
    "shapley",
    "reasons",
    "model_reasons",
    "page",
    "reading",
    "load",
    "operations",
    "evaluation",
    "drift",
    *DATA_BENCHMARKS,
]

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", nargs="+", choices=BENCHMARK_NAMES, default=BENCHMARK_NAMES)
parser.add_argument("--data", help="The folder of public tables; without it, simulations only.")
parser.add_argument("--quick", action="store_true", help="Small sizes, to try the scripts.")
parser.add_argument("--ebm", action="store_true", help="Add EBM, which takes minutes a table.")
parser.add_argument("--catboost", action="store_true", help="Add CatBoost, which takes minutes.")
arguments = parser.parse_args()

for name in arguments.only:
    print(f"\n## {name}\n", flush=True)
    if name in DATA_BENCHMARKS and not arguments.data:
        print("Skipped: it needs --data.")
        continue
    flags = ["--data", arguments.data] if arguments.data else []
    switches = ["quick", "ebm", "catboost"] if name == "accuracy" else ["quick"]
    flags += [f"--{switch}" for switch in switches if getattr(arguments, switch)]
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *flags], check=True)
