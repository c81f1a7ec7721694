#!/usr/bin/env bash
# Starts training on an existing TPU VM, or with --pod on every host of a slice. The run outlives the connection.
#
#   launch/tpu.sh --name=TPU --zone=ZONE [--project=ID] [--pod] [--install=REQUIREMENT] [--python=PATH] [--follow]
#                 [--command=train] [--dry-run] -- FLAGS...
#   launch/tpu.sh --name=TPU --zone=ZONE [--project=ID] [--pod] --follow | --stop
#
# --follow prints the log until the run ends. --stop lets the run save and exit; the same start resumes it.
# A run that is still reading its data has nothing to save, and ends at once.
# While a run is going, another start does nothing.
# --install='wetas-jax[tpu] @ git+URL' first installs into ~/.wetas/venv on each host, with a Python 3.11 that uv
# fetches. Later starts use that venv. With --python it runs that interpreter's pip instead.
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
if $stop && { $start || $follow; }; then fail "--stop goes without --follow, --install and training flags."; fi

# Each action has a connection of its own, so that a retry of --follow cannot start a run that was stopped.
on_hosts() {
  # shellcheck disable=SC2016  # The host's shell expands it.
  local script evaluate='eval "$1"'
  script=$(sed '/^ *#/d; /^$/d' "$(dirname "$0")/tpu_host.sh")
  launch gcloud compute tpus tpu-vm ssh "$name" --zone="$zone" ${project:+"--project=$project"} \
    --worker="$workers" --command="$(quoted sh -c "$evaluate" wetas "$script" "$@")"
}

if $stop; then
  on_hosts stop
elif $start || ! $follow; then
  if [[ $workers == all ]]; then set -- --distributed "$@"; fi
  (on_hosts start "$python" "$install" -m "wetas_jax.$command" "$@")
fi
if $follow; then on_hosts follow; fi
