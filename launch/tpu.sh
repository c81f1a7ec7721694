#!/usr/bin/env bash
# Starts training on an existing TPU VM, or with --pod on every host of a slice. The run outlives the connection.
#
#   launch/tpu.sh --name=TPU --zone=ZONE [--project=ID] [--pod] [--install=REQUIREMENT] [--python=PATH] [--follow]
#                 [--command=train] [--dry-run] -- FLAGS...
#   launch/tpu.sh --name=TPU --zone=ZONE [--project=ID] [--pod] --follow | --stop
#
# A start returns as soon as the run has begun. While a run is going, another start does nothing.
# --follow prints the latest run's log, waits until that run has ended, and exits with the run's status. The status is
# not 0 if the run failed or was killed on any host, or if no run was started. If the connection drops, the run goes on
# and gcloud reconnects. If gcloud gives up, the status is not 0 either, and --follow can be repeated.
# --stop lets the run save and exit, and the same start then resumes it. A run that is still reading its data has
# nothing to save, and ends at once.
# --install='wetas-jax[tpu] @ git+URL' first installs into ~/.wetas/venv on each host, with a Python 3.11 that uv
# fetches. Later starts use that venv. With --python, it installs with that interpreter's pip instead.
# Paths in the training flags are on the hosts, and each host needs the data. The log names the host with the results.
# With --command=predict, the hosts share the files of --input.
set -euo pipefail
# shellcheck source=launch/common.sh
source "$(dirname "$0")/common.sh"

name='' zone='' project='' install='' python='' workers=0 start=false follow=false stop=false
while (($#)); do
  case $1 in
    --name=*) name=${1#*=} ;;
    --zone=*) zone=${1#*=} ;;
    --project=*) project=${1#*=} ;;
    --install=*) install=${1#*=} start=true ;;
    --pod) workers=all ;;
    --follow) follow=true ;;
    --stop) stop=true ;;
    --) start=true && shift && break ;;
    *) common_option "$1" ;;
  esac
  shift
done
[[ -n $name && -n $zone ]] || fail "Pass --name and --zone; see --help."
if $stop && { $start || $follow; }; then
  fail "--stop cannot be combined with --follow, --install or training flags. Run it on its own."
fi

# Each action has its own connection. Otherwise gcloud, reconnecting during --follow, could restart a stopped run.
on_hosts() {
  # shellcheck disable=SC2016  # The host's shell expands it.
  local script evaluate='eval "$1"'
  script=$(sed '/^ *#/d; /^$/d' "$(dirname "$0")/tpu_host.sh")
  launch gcloud compute tpus tpu-vm ssh "$name" --zone="$zone" ${project:+"--project=$project"} \
    --worker="$workers" --command="$(quoted sh -c "$evaluate" wetas "$script" "$@")"
}

say_how_to_wait() {
  local again=("$0" --name="$name" --zone="$zone" ${project:+"--project=$project"})
  if [[ $workers == all ]]; then again+=(--pod); fi
  if $follow; then
    echo "Waiting for the run to end. If you interrupt this or lose the connection, the run goes on. To wait again:"
  else
    echo "The run goes on in the background. To wait for it and get its exit status:"
  fi
  echo "  $(quoted "${again[@]}" --follow)"
}

if $stop; then
  on_hosts stop
elif $start || ! $follow; then
  if [[ $workers == all ]]; then set -- --distributed "$@"; fi
  (on_hosts start "$python" "$install" -m "wetas_jax.$command" "$@")
  if ! $dry_run; then say_how_to_wait >&2; fi
fi
if $follow; then on_hosts follow; fi
