"""How long a user waits: for the first iteration, and for the two small tables."""

from statistics import median

from benchmarks.speed_commands import experiment, seconds_to_first_row
from benchmarks.speed_options import Options, Table, gigabytes

STARTS = ("equation=bsb optimizer=adam", "equation=bsb method=newton")


def start(options: Options) -> Table:
    rows = []
    for command in STARTS:
        words = [*command.split(), f"workers={options.cores}"]
        seconds = [seconds_to_first_row(*words) for _ in range(1 if options.smoke else 3)]
        rows.append([f"`d2bsde {command}`", f"{median(seconds):.1f}", f"{max(seconds):.1f}"])
    return Table(["command", "seconds to the first row, median", "slowest"], rows)


def small_tables(options: Options) -> Table:
    shorter = ["runs=1", f"train.iterations={options.iterations(0)}"] if options.smoke else []
    rows = []
    for name in ("table1", "table6"):
        done = experiment(f"experiment={name}", *shorter)
        cells = [str(len(done.metrics)), f"{done.process.seconds:.1f}", gigabytes(done.summary["peak_memory"])]
        rows.append([f"`d2bsde experiment={name}`", *cells])
    return Table(["command", "runs", "seconds", "GB a run"], rows)
