#!/usr/bin/env bash
# One study as a Slurm job array: every task computes one shard into the same folder.
#
#   sbatch scripts/slurm_array.sh study.toml results/
#   sbatch --array=1-64 --gpus=1 scripts/slurm_array.sh study.toml results/ --device cuda
#
# Submit from a shell in which `risbc` works; Slurm passes the environment on. Submitting again
# computes only what is missing. To repeat single tasks, say how many shards there are:
#
#   RISBC_SHARDS=16 sbatch --array=3,7 scripts/slurm_array.sh study.toml results/
#
#SBATCH --job-name=risbc
#SBATCH --array=1-16
#SBATCH --cpus-per-task=1
#SBATCH --mem=4G
#SBATCH --time=01:00:00
#SBATCH --output=risbc-%A_%a.log
#SBATCH --open-mode=append
#SBATCH --requeue

set -euo pipefail

if [ "$#" -lt 2 ] || [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then
    echo "Usage: sbatch [--array=1-N] slurm_array.sh STUDY FOLDER [flags of risbc run]" >&2
    exit 2
fi
study=$1
folder=$2
shift 2

# An array with gaps does not reveal the number of shards, and a guess would leave holes.
if [ -z "${RISBC_SHARDS:-}" ]; then
    span=$((SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1))
    if [ "$SLURM_ARRAY_TASK_MIN" -gt 1 ] || [ "$span" -ne "$SLURM_ARRAY_TASK_COUNT" ]; then
        echo "Use --array=1-N, or set RISBC_SHARDS to the number of shards." >&2
        exit 2
    fi
fi

# exec, so that Slurm's SIGTERM reaches risbc and the task ends with its exit code.
exec risbc run --out "$folder" \
    --shard "$SLURM_ARRAY_TASK_ID/${RISBC_SHARDS:-$SLURM_ARRAY_TASK_COUNT}" "$@" -- "$study"
