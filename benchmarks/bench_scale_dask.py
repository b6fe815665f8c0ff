"""On Dask

The large deal of 100,000 users is negotiated on two local workers with one thread each.
"""

import math
import os
import signal
import tempfile
import threading

from distributed import Client, LocalCluster

from benchmarks import deals
from benchmarks.bench_scale import write


def run(users=100_000):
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
        write(folder, users)
        on = "negotiate", folder, "--scheduler", cluster.scheduler_address
        runs = {"in process": deals.command("negotiate", folder), "two workers": deals.command(*on)}
        victim = min(client.run(os.getpid).values())
        threading.Timer(
            runs["two workers"][0].seconds / 2, os.kill, (victim, signal.SIGKILL)
        ).start()
        runs["one killed"] = deals.command(*on)
    (local, shared, killed), summaries = zip(*runs.values(), strict=True)
    expected, *others = (math.log(deals.product(own)) for own in summaries)
    return (
        f"It takes {shared.seconds / local.seconds:.2f} times as long as without them, or "
        f"{killed.seconds / local.seconds:.2f} if one is killed halfway. The largest process, "
        f"workers aside, needs {shared.megabytes:,.0f} MB instead of {local.megabytes:,.0f}. "
        f"The log products differ by at most {max(abs(own - expected) for own in others):.0e}."
    )
