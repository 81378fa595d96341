#!/bin/bash
#SBATCH --job-name=dkmeans
#SBATCH --ntasks=4
#SBATCH --cpus-per-task=4
#SBATCH --mem-per-cpu=2G
#SBATCH --time=06:00:00
#SBATCH --signal=B:TERM@120
#SBATCH --requeue
#SBATCH --open-mode=append

# One Dask worker for each task. The scheduler and the job run on the first node.
set -euo pipefail
most_restarts=5

# The nodes share this folder, and other users cannot enter it.
private=$(mktemp -d "$PWD/.dask-XXXXXX")

# Last started, first stopped: workers leave promptly only while their scheduler lives.
trap 'for job in $(jobs -pr | tac); do kill "$job" && wait "$job" || true; done
      rm -rf "$private"' EXIT

# A scheduler runs any code that it is sent, so only holders of this job's key may connect.
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 365 \
    -subj /CN=dkmeans -keyout "$private/key.pem" -out "$private/cert.pem"
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$private/cert.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$private/cert.pem"
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__KEY=$private/key.pem"
done

dask scheduler --protocol tls --host "$SLURMD_NODENAME" --port 0 \
    --scheduler-file "$private/scheduler.json" --no-dashboard --dashboard-address 127.0.0.1:0 &

# A fifth of the memory is left for the scheduler and the job.
worker_mib=$((SLURM_CPUS_PER_TASK * SLURM_MEM_PER_CPU * 4 / 5))
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 \
    dask worker --protocol tls --scheduler-file "$private/scheduler.json" \
    --nthreads "$SLURM_CPUS_PER_TASK" --memory-limit "${worker_mib}MiB" \
    --no-dashboard --dashboard-address 127.0.0.1:0 &

dkmeans fit --config job.toml --scheduler-file "$private/scheduler.json" &
job=$!

# Near the time limit Slurm signals this shell alone. The job then saves its progress.
trap 'kill -TERM "$job" || true' TERM
while kill -0 "$job" 2>/dev/null; do wait "$job" || true; done
status=0
wait "$job" || status=$?

if ((status == 75 && ${SLURM_RESTART_COUNT:-0} < most_restarts)); then
    scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
