"""Run a study on Slurm jobs that dask-jobqueue submits and cancels.

    pip install dask-jobqueue cryptography
    python scripts/dask_slurm.py study.toml results/ --jobs 8 --interface ib0

Each worker retires shortly before its job's time limit, and a new job takes its place. Copy this
file and change the cluster's arguments to suit your site.
"""

import argparse

from dask_jobqueue import SLURMCluster

import risbc_torch as rb

# A job must outlast its worker by the stagger, the start of Python, and one chunk.
WALLTIME = "01:00:00"
RETIREMENT = ["--lifetime", "50m", "--lifetime-stagger", "4m"]


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a study on Slurm through dask-jobqueue.")
    parser.add_argument("study")
    parser.add_argument("folder")
    parser.add_argument("--jobs", type=int, default=4, help="Slurm jobs, one worker each")
    parser.add_argument("--gpu", action="store_true", help="give each worker a GPU")
    parser.add_argument(
        "--wait", type=float, default=3600, help="give up after so many seconds without a worker"
    )
    parser.add_argument(
        "--interface",
        required=True,
        help="the cluster's private network interface: whoever reaches Dask can run code as you",
    )
    given = parser.parse_args()
    with SLURMCluster(
        cores=1,
        memory="4GiB",
        walltime=WALLTIME,
        interface=given.interface,
        job_extra_directives=["--gpus=1"] if given.gpu else [],
        # Dask serves HTTP even without a dashboard, by default on every interface.
        scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0", *RETIREMENT],
        # Temporary keys, so that other users of the cluster cannot join.
        security=True,
        shared_temp_directory=".",
    ) as cluster:
        # Unlike scale(), this submits a new job for each one that ends.
        cluster.adapt(minimum=given.jobs, maximum=given.jobs)
        device = "cuda" if given.gpu else "cpu"
        results = rb.run_study(
            given.study,
            given.folder,
            scheduler=cluster,
            device=device,
            wait=given.wait,
            progress=True,
        )
    print(f"{results['status'].size} designs are in {given.folder}. Next: risbc report")


if __name__ == "__main__":
    main()
