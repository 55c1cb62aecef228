#!/usr/bin/env bash
# Start a one-node Slurm on the loopback address, run a sweep through sbatch, requeue a job in mid-run, and stop again.
# Needs root, and Debian's slurm-wlm and munge. Its configuration and state stay in one temporary folder.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/../.." && pwd)
d2bsde=$checkout/.venv/bin/d2bsde

for program in munged slurmctld slurmd sbatch; do
    command -v "$program" >/dev/null || { echo "$program is missing. Run: apt-get install slurm-wlm munge" >&2; exit 2; }
done
[ "$(id -u)" = 0 ] || { echo "slurmd must run as root. Run this with sudo." >&2; exit 2; }

work=$(mktemp -d)
chmod 755 "$work"
cd "$work"
export SLURM_CONF=$work/slurm.conf
started=()
finish() {
    status=$?
    timeout 10 scancel --user root --signal KILL --full 2>/dev/null || true
    for pid in "${started[@]}"; do kill "$pid" 2>/dev/null || true; done
    wait
    if [ "$status" = 0 ]; then rm -rf "$work"; else tail -n 15 ./*.log >&2; echo "Failed. See $work" >&2; fi
}
trap finish EXIT

wait_for() {
    for _ in $(seq "$1"); do "${@:2}" && return; sleep 1; done
    echo "Gave up waiting for: ${*:2}" >&2
    return 1
}

mkdir state spool
cat >slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$work/munge.socket,cred_expire=10
StateSaveLocation=$work/state
SlurmdSpoolDir=$work/spool
SlurmctldPidFile=$work/slurmctld.pid
SlurmdPidFile=$work/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2,batch_sched_delay=0
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8192
PartitionName=test Nodes=localhost Default=YES MaxTime=INFINITE State=UP
CONF

(umask 077 && head -c 1024 /dev/urandom >munge.key)
munged --foreground --key-file "$work/munge.key" --socket "$work/munge.socket" --pid-file "$work/munged.pid" \
    --seed-file "$work/munged.seed" >munged.log 2>&1 &
started+=($!)
wait_for 10 test -S munge.socket
slurmctld -D >slurmctld.log 2>&1 &
started+=($!)
slurmd -D -N localhost >slurmd.log 2>&1 &
started+=($!)
node_is_idle() { [ "$(sinfo --noheader --format %t 2>/dev/null)" = idle ]; }
wait_for 30 node_is_idle

common=(equation=gbm_1 runs=1 train.iterations=1500)
# This Slurm keeps no accounts, so submitit's warnings about sacct go to a log.
"$d2bsde" -m "${common[@]}" seed=0,1 hydra/launcher=slurm hydra.launcher.cpus_per_task=1 hydra.sweep.dir=sweep \
    2>submit.log &
sweep=$!
started+=("$sweep")

# SIGUSR2 is what Slurm sends ahead of a time limit or a pre-emption.
job_is_training() { [ -f sweep/0/run-000/metrics.csv ] && [ "$(wc -l <sweep/0/run-000/metrics.csv)" -gt 100 ]; }
wait_for 120 job_is_training
task=$(squeue --noheader --array --format %i | grep '_0$')
scancel --signal USR2 "$task"
was_requeued() { scontrol show job "$task" | grep -q 'Restarts=1'; }
wait_for 60 was_requeued
wait "$sweep"

"$d2bsde" "${common[@]}" hydra.run.dir=undisturbed >/dev/null
cmp <(cut -d, -f1-4 sweep/0/run-000/metrics.csv) <(cut -d, -f1-4 undisturbed/run-000/metrics.csv)
[ "$(grep -c ,finished, sweep/sweep.csv)" = 2 ]
[ "$(cat sweep/.submitit/*_0/*log.out | grep -c 'iteration 0/')" = 1 ]
echo "Slurm: both jobs finished. The requeued one went on from its checkpoint, and matches an undisturbed run."
