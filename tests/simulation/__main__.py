"""Run the deterministic simulation: `python -m tests.simulation [--seeds N] [--seed S]`."""

import argparse
import itertools
import sys
import time

from tests.simulation.loop import fix_hash_order
from tests.simulation.programs import SHARE_OF_SEEDS
from tests.simulation.world import simulate


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description="Run seeded simulations.")
    parser.add_argument("--seeds", type=int, help="how many to run (default: until interrupted, or one with --seed)")
    parser.add_argument("--seed", type=int, help="the first seed (default: 0)")
    parser.add_argument("--only", nargs="+", choices=SHARE_OF_SEEDS, metavar="FEATURE", help="use just these features")
    parser.add_argument("--log", action="store_true", help="print every event and warning")
    options = parser.parse_args()
    count = options.seeds or (None if options.seed is None else 1)

    started, seeds, events, failed = time.process_time(), 0, 0, []
    try:
        for seed in itertools.islice(itertools.count(options.seed or 0), count):
            report = simulate(seed, features=options.only)
            seeds, events = seeds + 1, events + sum(map(len, report.log.values()))
            if options.log:
                print_log(report)
            if report.violations:
                failed.append(seed)
            if report.violations or options.log:
                print(f"seed {seed}, log {report.fingerprint}", *report.violations[:5], sep="\n  ", flush=True)
            if seeds % 500 == 0:
                print(f"{seeds:,} seeds so far, {len(failed)} failed", flush=True)
    except KeyboardInterrupt:
        print()
    cost = 1000 * (time.process_time() - started) / max(seeds, 1)
    print(f"{seeds:,} seeds, {events:,} events, {cost:.0f} ms of CPU a seed, {len(failed)} failed", *failed[:50])
    if failed:
        only = ["--only", *options.only] if options.only else []
        print(f"To see one again: python -m tests.simulation --seed {failed[0]} --log", *only)
    return bool(failed)


def print_log(report):
    events = [(event, stream) for stream, events in report.log.items() for event in events]
    for event, stream in sorted(events, key=lambda pair: pair[0].txid):
        place = f"{event.time % 1000:8.3f} {event.txid:4} {stream}@{event.offset}"
        print(place, event.op, event.type, event.key, event.data or "")
    print(*report.warnings, sep="\n")


if __name__ == "__main__":
    fix_hash_order()
    sys.exit(main())
