"""Run a study on Slurm jobs that dask-jobqueue submits and cancels.

    pip install dask-jobqueue cryptography
    python scripts/dask_slurm.py study.toml results/ --jobs 8 --interface ib0

Shortly before its job's time limit each worker finishes its chunk and retires, and a new job takes
its place. Copy this file and change the cluster's arguments to suit your site.
"""

import argparse
import asyncio
import random

from dask_jobqueue import SLURMCluster
from distributed import Client, Status, Worker, WorkerPlugin

import risbc_torch as rb

# A job must outlast the start of Python, the longest working time, and one more chunk.
WALLTIME = "01:00:00"
WORKING_SECONDS = (42 * 60, 50 * 60)
# Slurm enforces the memory. Under a limit of its own, Dask would pause a worker for good.
NO_PAUSES = ["--memory-limit", "0"]


class Retirement(WorkerPlugin):
    """Like Dask's --lifetime, but that drops the chunk under way, so a long one never ends."""

    def __init__(self, earliest: float, latest: float) -> None:
        self.span = earliest, latest

    def setup(self, worker: Worker) -> None:
        worker.loop.call_later(random.uniform(*self.span), self.retire, worker)

    async def retire(self, worker: Worker) -> None:
        worker.status = Status.paused
        # A result stays in `data` until the client has it.
        while worker.state.executing_count or worker.data:
            await asyncio.sleep(0.1)
        await worker.close_gracefully()


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a study on Slurm through dask-jobqueue.")
    parser.add_argument("study")
    parser.add_argument("folder")
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs, one worker each")
    parser.add_argument("--gpu", action="store_true", help="give each worker a GPU")
    parser.add_argument("--chunk-size", type=int, help="lower it if a chunk takes over 10 minutes")
    parser.add_argument(
        "--wait", type=float, default=3600, help="give up after so many seconds without a worker"
    )
    parser.add_argument(
        "--interface",
        required=True,
        help="the cluster's private network interface: whoever reaches Dask can run code as you",
    )
    given = parser.parse_args()
    with (
        SLURMCluster(
            cores=1,
            memory="4GiB",
            walltime=WALLTIME,
            interface=given.interface,
            job_extra_directives=["--gpus=1"] if given.gpu else [],
            # Dask serves HTTP even without a dashboard, by default on every interface.
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *NO_PAUSES],
            # Temporary keys, so that other users of the cluster cannot join.
            security=True,
            shared_temp_directory=".",
        ) as cluster,
        Client(cluster) as client,
    ):
        client.register_plugin(Retirement(*WORKING_SECONDS))
        # Unlike scale(), this submits a new job for each one that ends.
        cluster.adapt(minimum=given.jobs, maximum=given.jobs)
        device = "cuda" if given.gpu else "cpu"
        results = rb.run_study(
            given.study,
            given.folder,
            scheduler=client,
            device=device,
            chunk_size=given.chunk_size,
            wait=given.wait,
            progress=True,
        )
    print(f"{results['status'].size} designs are in {given.folder}. Next: risbc report")


if __name__ == "__main__":
    main()
