#!/usr/bin/env bash
# Trains with several processes on this machine's CPU, joined over loopback as hosts would be.
#
#   launch/local.sh [--processes=2] [--port=29517] [--python=python] [--command=train] [--dry-run] -- FLAGS...
#
# Use it to rehearse a job for several hosts. It gains no speed, since one process already uses all cores or GPUs.
# With --command=predict, the processes share the files of --input.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "$0")/common.sh"

processes=2 port=29517
while (($#)); do
  case $1 in
    --processes=*) processes=${1#*=} ;;
    --port=*) port=${1#*=} ;;
    --) shift && break ;;
    *) common_option "$1" ;;
  esac
  shift
done
require_count --processes "$processes"
require_count --port "$port"

children=()
trap 'kill -TERM ${children[@]+"${children[@]}"} 2>/dev/null || true' INT TERM
for ((id = 0; id < processes; id++)); do
  line=(env JAX_PLATFORMS=cpu "$python" -m "wetas_jax.$command"
    --coordinator="127.0.0.1:$port" --num_processes="$processes" --process_id="$id" "$@")
  if $dry_run; then
    quoted "${line[@]}"
  else
    "${line[@]}" &
    children+=($!)
  fi
done

status=0
for child in ${children[@]+"${children[@]}"}; do
  # A trapped signal ends `wait` early, while the child is still saving.
  while wait "$child" && code=0 || code=$?; kill -0 "$child" 2>/dev/null; do :; done
  if ((code)); then status=$code; fi
done
exit "$status"
