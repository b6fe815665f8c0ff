"""On Dask.

The deal of 100,000 users, on two local workers with one thread each, which both agents share.
In the last run one worker is killed halfway. Memory leaves the workers out. The difference is that
of the log Nash product from the in-process run's.
"""

import math
import os
import signal
import tempfile
import threading

from distributed import Client, LocalCluster

from benchmarks import deals
from benchmarks.bench_scale import write
from benchmarks.harness import table


def run():
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(
            host="127.0.0.1",
            n_workers=2,
            threads_per_worker=1,
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster) as client,
    ):
        write(folder, 100_000)
        on = "negotiate", folder, "--scheduler", cluster.scheduler_address
        runs = {"in process": deals.command("negotiate", folder), "two workers": deals.command(*on)}
        victim = min(client.run(os.getpid).values())
        threading.Timer(
            runs["two workers"][0].seconds / 2, os.kill, (victim, signal.SIGKILL)
        ).start()
        runs["one killed"] = deals.command(*on)
    local, expected = runs["in process"]
    rows = [
        [
            name,
            f"{whole.seconds:.1f} s, {whole.megabytes:,.0f} MB",
            f"{whole.seconds / local.seconds:.2f}",
            f"{abs(math.log(deals.product(summaries) / deals.product(expected))):.0e}",
            f"{summaries['mediator']['gap']:.1e}",
        ]
        for name, (whole, summaries) in runs.items()
    ]
    return table(["`negotiate`", "Time and memory", "Time ratio", "Difference", "Proven gap"], rows)
