"""Benchmarks torch_vsa against other libraries. Run it on an otherwise idle machine.

It prints Markdown tables, and writes plots to the folder given by --output.
"""

import argparse
import os
import platform
from pathlib import Path

import aggregating
import decoding
import duals
import encoder_capacity
import encoding
import factoring
import graphs
import layers
import layouts
import reading
import sequences
import short_keys
import sketches
import solving
import stored
import tables
import torch
import training
import trees
from harness import Bench, keep_allocator_warm

import torch_vsa as vsa

SUITES = {
    "layers": layers.run,
    "stored": stored.run,
    "layouts": layouts.run,
    "aggregating": aggregating.run,
    "sequences": sequences.run,
    "duals": duals.run,
    "short_keys": short_keys.run,
    "scaling": layers.run_scaling,
    "training": training.run,
    "solver": solving.run,
    "decoding": decoding.run,
    "decoding_limits": decoding.run_limits,
    "reading": reading.run,
    "encoding": encoding.run,
    "encoder_capacity": encoder_capacity.run,
    "tables": tables.run,
    "trigrams": encoder_capacity.run_trigrams,
    "trees": trees.run,
    "factoring": factoring.run,
    "graphs": graphs.run,
    "sketches": sketches.run,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=SUITES, default=list(SUITES))
    best = "cuda" if torch.cuda.is_available() else "cpu"
    parser.add_argument("--device", type=torch.device, default=best, help="default: %(default)s")
    parser.add_argument("--threads", type=int, default=2, help="default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="use tiny sizes, as a smoke test")
    parser.add_argument("--output", type=Path, default=Path("outputs/benchmarks"))
    args = parser.parse_args()
    try:
        torch.zeros(1, device=args.device)
    except (AssertionError, RuntimeError) as error:
        parser.error(f"--device {args.device} is not usable: {error}")
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # Silences the memory profiler's log lines.
    torch.set_num_threads(args.threads)
    args.output.mkdir(parents=True, exist_ok=True)
    print(f"torch {torch.__version__}, {platform.machine()}, {args.device}, {args.threads} threads")
    print(f"kernel: {vsa.kernels.info(args.device)}")
    print(f"allocator: {'warm' if keep_allocator_warm() else 'default, because this is not glibc'}")
    for name in args.only:
        print(f"\n## {name}", flush=True)
        torch.manual_seed(0)
        SUITES[name](Bench(args.device, args.quick, args.output))


if __name__ == "__main__":
    main()
