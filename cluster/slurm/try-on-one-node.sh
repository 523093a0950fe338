#!/bin/bash
# Try run.py on a throw-away SLURM of one node, and compare its answer with that of threads.
# Needs root and Debian's slurm-wlm, munge and iproute2; usage: try-on-one-node.sh [PYTHON]
# The daemons get network, process and host-name namespaces of their own: nothing outside can
# reach them, and they end with this script.
set -euo pipefail
python=$(realpath --no-symlinks "$(command -v "${1:-python3}")")
recipe=$(dirname "$(realpath "$0")")/run.py
if [ "${2:-}" != --isolated ]; then
    exec unshare --net --uts --pid --mount-proc --kill-child bash "$0" "$python" --isolated
fi

work=$(mktemp -d)
finish() {
    [ $? = 0 ] || tail -n 20 "$work"/*.log "$work"/gmrfdask-logs/* >&2 || true
    rm -rf "$work"
}
trap finish EXIT
chmod 755 "$work"
cd "$work"

hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo # SLURM resolves no name on a host that has only 127.0.0.1.

mungekey --create --keyfile "$work/munge.key"
munged --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munge.pid" \
    --log-file "$work/munge.log" --seed-file "$work/munge.seed"

export SLURM_CONF=$work/slurm.conf
mkdir state spool
cat >"$SLURM_CONF" <<CONF
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
SlurmUser=root
AuthInfo=socket=$work/munge.socket
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
SlurmctldLogFile=$work/slurmctld.log
SlurmdLogFile=$work/slurmd.log
JobCompType=jobcomp/filetxt
JobCompLoc=$work/jobs.log
MailProg=/bin/true
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=4096
PartitionName=trial Nodes=localhost Default=YES State=UP
CONF
slurmctld
slurmd

"$python" -c '
import gmrfdask as gd
gd.write_lattice(gd.simulate(gd.Exponential(scale=3), shape=(256, 256), samples=12, seed=0), "x.zarr")'
"$(dirname "$python")/gmrfdask" select x.zarr --out threads.zarr >/dev/null
"$python" "$recipe" --interface lo --jobs 2 --cores 1 --partition trial --patience 600 -- \
    select x.zarr --out slurm.zarr
"$python" -c '
import gmrfdask as gd, numpy as np
slurm, threads = gd.load("slurm.zarr"), gd.load("threads.zarr")
np.testing.assert_allclose(slurm.model.stencil, threads.model.stencil, rtol=0, atol=1e-10)'

left=$(squeue --noheader --states=pending,running)
[ -z "$left" ] || { echo "Jobs were left in the queue: $left" >&2; exit 1; }
scontrol --oneliner show job | grep -o 'JobId=[0-9]*\|JobState=[A-Z]*\|RunTime=[0-9:]*' | paste - - -
echo "$(sinfo --version): the workers gave the answer of threads, and no job was left."
