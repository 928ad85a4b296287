"""What a finished local sweep spent on other things than its trials: python benchmarks/sweep_overhead.py WORKSPACE NAME

Run it on the machine that ran the sweep, which must not have been resumed. It only reads the stored result.
"""

import json
import sys

from osdl.core.system.threads import usable_cores
from osdl.sweep.journal import Journal
from osdl.tracking.workspace import Workspace


def main() -> None:
    if len(sys.argv) != 3 or not (result := Journal(Workspace(sys.argv[1]).sweeps / sys.argv[2]).read("result")):
        sys.exit(__doc__)
    seconds = result["seconds"]
    # The final stages fit and evaluate models on all cores, so they are work too.
    overhead = seconds["total"] - seconds["work"] / usable_cores() - seconds["final_stages"]
    figures = {
        **seconds,
        "outside_the_search": seconds["total"] - seconds["search"] - seconds["final_stages"],
        "overhead": overhead,
        "overhead_share": overhead / seconds["total"],
    }
    print(json.dumps(figures, indent=1))


if __name__ == "__main__":
    main()
