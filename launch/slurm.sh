#!/usr/bin/env bash
# Submits a training job to Slurm, with one process for each GPU.
#
#   launch/slurm.sh [--nodes=1] [--gpus-per-node=1] [--cpus-per-task=4] [--python=python] [--sbatch=OPTION]...
#                   [--command=train] [--dry-run] -- FLAGS...
#
# --sbatch passes one option to sbatch, as in --sbatch=--partition=gpu. The job starts in the current folder and
# environment. After pre-emption, Slurm requeues the job and training resumes.
# With --command=predict, the processes share the files of --input.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "$0")/common.sh"

nodes=1 gpus=1 cpus=4 options=()
while (($#)); do
  case $1 in
    --nodes=*) nodes=${1#*=} ;;
    --gpus-per-node=*) gpus=${1#*=} ;;
    --cpus-per-task=*) cpus=${1#*=} ;;
    --sbatch=*) options+=("${1#*=}") ;;
    --) shift && break ;;
    *) common_option "$1" ;;
  esac
  shift
done
require_count --nodes "$nodes"
require_count --gpus-per-node "$gpus"
require_count --cpus-per-task "$cpus"
# Slurm refuses --cpus-per-task together with --cpus-per-gpu. The default goes first, so that --sbatch can overrule it.
if [[ " ${options[*]-}" != *" --cpus-per-gpu"* ]]; then options=(--cpus-per-task="$cpus" ${options[@]+"${options[@]}"}); fi

# Every task sees all of its node's GPUs, and JAX takes the one numbered SLURM_LOCALID.
step=(srun --kill-on-bad-exit=1 "$python" -m "wetas_jax.$command")
if ((nodes * gpus > 1)); then step+=(--distributed); fi
# In some versions of Slurm, srun does not inherit the job's CPUs for each task.
# shellcheck disable=SC2016  # The job's shell expands it.
inherit='env ${SLURM_CPUS_PER_TASK:+SRUN_CPUS_PER_TASK=$SLURM_CPUS_PER_TASK}'
launch sbatch --job-name=wetas --nodes="$nodes" --ntasks-per-node="$gpus" --gres="gpu:$gpus" \
  --requeue --open-mode=append --signal=TERM@60 "${options[@]}" --wrap="$inherit $(quoted "${step[@]}" "$@")"
