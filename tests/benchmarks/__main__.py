"""Runs the named benchmarks, or all but `rabbitmq`. They need Linux, and a machine that is otherwise idle."""

import importlib
import sys

NAMES = ("watching", "scale", "proxying", "hosting", "dumps", "executing", "pools", "rabbitmq")

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"no benchmark {', '.join(unknown)}; there are {', '.join(NAMES)}")
for name in sys.argv[1:] or NAMES[:-1]:
    print(name, flush=True)
    importlib.import_module(f"tests.benchmarks.{name}").main()
