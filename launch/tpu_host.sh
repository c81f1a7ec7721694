# shellcheck shell=sh
# The script that tpu.sh runs on each host. Its first argument is its own text. The others are one of
# `start PYTHON REQUIREMENT ARGUMENTS...`, `follow` and `stop`.
#
# A run holds the lock for as long as it lives. gcloud repeats a command whose connection fails, so `start` and `stop`
# succeed when they find nothing to do. gcloud exits with a status other than 0 if the command does so on any host.
set -eu
home=$HOME/.wetas script=$1 action=$2
shift 2
mkdir -p "$home"
if [ "$action" != run ]; then exec 9>>"$home/lock"; fi

install() {
  if [ -n "$python" ]; then
    "$python" -m pip install "$requirement"
    return
  fi
  # A stock TPU VM has Python 3.10.
  if [ ! -x "$home/uv/bin/uv" ]; then python3 -m pip install --upgrade --target "$home/uv" uv || return; fi
  if [ ! -x "$home/venv/bin/python" ]; then "$home/uv/bin/uv" venv --python 3.11 "$home/venv" || return; fi
  "$home/uv/bin/uv" pip install --python "$home/venv/bin/python" --reinstall-package wetas-jax "$requirement"
}

job() {
  if [ -n "$requirement" ]; then install || return; fi
  if [ -z "$python" ]; then
    python=$home/venv/bin/python
    if [ ! -x "$python" ]; then
      python=python3
      if ! python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
        echo "error: python3 is older than 3.11 here. Pass --install, or --python."
        return 2
      fi
    fi
  fi
  if $stopped; then return 143; fi
  "$python" "$@"
}

# Prints the status that the latest run logged as it ended, or nothing. Each start begins a new log, so the status of
# an earlier run cannot be in it.
logged_status() {
  sed -n 's/.*: the run ended with status \([0-9][0-9]*\)\.$/\1/p' "$home/log" | tail -n 1
}

# Waits until no run holds the lock, and exits with the latest run's status, or with 255 if it logged none.
await_status() {
  # The log is read under the lock, so that a new start cannot replace it first. The lock is released on exit.
  exec 9>>"$home/lock"
  flock -s 9
  status=$(logged_status)
  # ssh reserves 255 for a failed connection, which gcloud would try again.
  if [ "$status" = 255 ]; then exit 1; fi
  exit "${status:-255}"
}

case $action in
  start)
    if ! flock -w 1 9; then
      echo "$(hostname): a run is going already, so nothing was started. See --follow and --stop."
      exit 0
    fi
    if [ -f "$home/log" ]; then mv "$home/log" "$home/log.before"; fi
    : >"$home/log"
    # The run is this same script in a session of its own. It inherits the lock.
    setsid sh -c "$script" wetas "" run "$@" </dev/null >>"$home/log" 2>&1 &
    echo $! >"$home/pid"
    # Wait until the run has left this session, so that a hangup cannot reach it.
    until kill -0 "-$!" 2>/dev/null || ! kill -0 $! 2>/dev/null || [ -s "$home/log" ]; do sleep 0.1; done
    echo "$(hostname): started, with its log in $home/log."
    ;;
  run)
    python=$1 requirement=$2 status=0 stopped=false
    shift 2
    # The training handles TERM itself, and saves first. If TERM comes during the installation, training must not start.
    trap 'stopped=true' TERM
    job "$@" || status=$?
    echo "$(hostname): the run ended with status $status."
    ;;
  follow)
    if [ ! -f "$home/log" ]; then
      echo "$(hostname): no run was started here."
      exit 1
    fi
    await_status &
    tail -n +1 -f -s 0.2 --pid=$! "$home/log"
    wait $! && status=0 || status=$?
    if [ "$status" = 255 ]; then
      echo "$(hostname): the run left no status, so it was killed or the host restarted. Start it again to resume it."
      exit 1
    fi
    exit "$status"
    ;;
  stop)
    if flock -s -n 9; then
      echo "$(hostname): no run is going."
      exit 0
    fi
    kill -TERM "-$(cat "$home/pid")" || true
    if flock -s -w 120 9; then
      tail -n 2 "$home/log"
    else
      echo "$(hostname): still running after 120 s. To end it now: kill -KILL -$(cat "$home/pid")"
    fi
    ;;
esac
