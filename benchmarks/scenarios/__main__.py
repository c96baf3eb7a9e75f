"""python -m benchmarks.scenarios [NAME ...]"""

import sys

from benchmarks.scenarios import SCENARIOS, measure

if __name__ == "__main__":
    if set(sys.argv[1:]) - set(SCENARIOS):
        sys.exit(f"Name any of: {', '.join(SCENARIOS)}")
    print("The instances are generated, and are not those of the papers: see docs/scenarios.md.")
    for name in sys.argv[1:] or SCENARIOS:
        print(f"\n{name}")
        for key, value in measure([name])[name].items():
            shown = f"{value:,.2f}" if isinstance(value, float) else value
            print(f"  {key}: {shown}", flush=True)
