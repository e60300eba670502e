"""`python -m benchmarks.call MODULE:FUNCTION JSON`: one contender, in a process of its own."""

import importlib
import json
import sys

if __name__ == "__main__":
    module, function = sys.argv[1].split(":")
    run = getattr(importlib.import_module(f"benchmarks.{module}"), function)
    if report := run(**json.loads(sys.argv[2])):
        print("\n" + json.dumps(report))
