import argparse
import logging
import sys
import traceback
from collections import Counter

from tests import whole_service
from tests.whole_service.run import simulate

parser = argparse.ArgumentParser(description=whole_service.__doc__)
parser.add_argument("--seeds", type=int, default=1000, help="how many")
parser.add_argument("--first", type=int, default=0)
options = parser.parse_args()
logging.disable(logging.WARNING)
failed, events = [], Counter()
for seed in range(options.first, options.first + options.seeds):
    try:
        events += simulate(seed)
    except Exception:
        failed.append(seed)
        print(f"seed {seed} fails; repeat it with --first {seed} --seeds 1", flush=True)
        traceback.print_exc(limit=-3)
print(", ".join(f"{count:,} {event}" for event, count in events.most_common()))
print(f"{options.seeds - len(failed)} passed, {len(failed)} failed")
sys.exit(bool(failed))
