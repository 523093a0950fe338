"""Run one gmrfdask command on workers that SLURM starts, with TLS, and cancel them afterwards.

    python cluster/slurm/run.py --interface ib0 --jobs 8 --cores 16 -- select /data/rain.zarr

The scheduler runs where this script does. The compute nodes must see this Python environment,
the data and the current folder at the same paths. Workers' logs go to ./gmrfdask-logs.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from dask_jobqueue import SLURMCluster
from distributed import Security

CERTIFICATES = Path(__file__).resolve().parents[1] / "hosts" / "certificates.sh"


def parse(argv):
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--interface", required=True, help="network interface of every node, such as ib0")
    add("--jobs", type=int, default=1, help="number of SLURM jobs (default: 1)")
    add("--cores", type=int, default=4, help="workers in a job, one core each (default: 4)")
    add("--memory", help="memory of a job (default: 2GiB a core)")
    add("--walltime", default="01:00:00", help="time limit of a job (default: 01:00:00)")
    add("--partition")
    add("--account")
    add("--patience", type=float, default=3600, help="seconds to wait in the queue (default: 3600)")
    add("command", nargs="+", help="after --, the gmrfdask command and its options")
    return parser.parse_args(argv)


def main(argv=None):
    options = parse(argv)
    with tempfile.TemporaryDirectory(prefix=".gmrfdask-tls-", dir=Path.cwd()) as folder:
        subprocess.run([CERTIFICATES, folder], check=True)
        ca, cert, key = (f"{folder}/{part}.pem" for part in ("ca", "cert", "key"))
        roles = ("client", "scheduler", "worker")
        security = Security(
            require_encryption=True,
            tls_ca_file=ca,
            **{f"tls_{role}_cert": cert for role in roles},
            **{f"tls_{role}_key": key for role in roles},
        )
        with SLURMCluster(
            queue=options.partition,
            account=options.account,
            walltime=options.walltime,
            cores=options.cores,
            processes=options.cores,
            memory=options.memory or f"{2 * options.cores}GiB",
            interface=options.interface,
            security=security,
            job_name="gmrfdask",
            log_directory="gmrfdask-logs",
            # Dashboard and status pages have no password, so they stay on loopback.
            scheduler_options={"dashboard_address": "127.0.0.1:0"},
            worker_extra_args=["--no-dashboard", "--dashboard-address", "127.0.0.1:0"],
        ) as cluster:
            cluster.scale(jobs=options.jobs)
            print(f"Waiting for the first of {options.jobs} SLURM jobs.", file=sys.stderr)
            try:
                cluster.wait_for_workers(1, timeout=options.patience)
            except TimeoutError:
                sys.exit(f"No worker within {options.patience:g} s. See sinfo and gmrfdask-logs.")
            program = Path(sys.executable).with_name("gmrfdask")
            where = ["--scheduler", cluster.scheduler_address]
            tls = ["--tls-ca", ca, "--tls-cert", cert, "--tls-key", key]
            return subprocess.run([program, *options.command, *where, *tls]).returncode


if __name__ == "__main__":
    sys.exit(main())
