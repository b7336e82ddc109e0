#!/usr/bin/env bash
# From the folder that holds launch.py, with fabdask's environment active:
#     sbatch fabdask.sbatch job.toml [options of launch.py]
#SBATCH --job-name=fabdask
#SBATCH --cpus-per-task=2
#SBATCH --mem=8G
#SBATCH --time=04:00:00
#SBATCH --output=fabdask-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
#SBATCH --signal=B:USR1@120

set -u
max_restarts=10
restarts=${SLURM_RESTART_COUNT:-0}
ending=

"${PYTHON:-python3}" launch.py "$@" &
launcher=$!
# USR1: the time limit is near. TERM: the job is cancelled, or pre-empted, and then Slurm requeues it by itself.
trap 'ending=${ending:-limit}; kill -TERM $launcher 2>/dev/null' USR1
trap 'ending=cancelled; kill -TERM $launcher 2>/dev/null' TERM
while kill -0 $launcher 2>/dev/null; do
    wait $launcher # A signal ends the wait early.
done
wait $launcher
status=$?

# 4, 6 and 7 may pass: the output is busy, the cluster failed, the storage failed.
case $ending:$status in
limit:143 | limit:[467] | :[467])
    if ((restarts < max_restarts)); then
        echo "Requeueing after status $status (restart $((restarts + 1)) of at most $max_restarts)."
        scontrol requeue "$SLURM_JOB_ID"
    fi
    ;;
esac
exit $status
