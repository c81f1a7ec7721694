# shellcheck shell=bash
# The options and functions that all launchers share. Each launcher sources this file.

dry_run=false python=python command=train

fail() {
  printf 'error: %s\n' "$1" >&2
  exit 2
}

# Prints the comment at the top of the calling script.
usage() {
  sed -n '2,/^[^#]/s/^# \{0,1\}//p' "$0"
  exit 0
}

common_option() {
  # shellcheck disable=SC2034  # The launchers read it.
  case $1 in
    --python=*) python=${1#*=} ;;
    --command=train | --command=predict) command=${1#*=} ;;
    --command=*) fail "--command must be train or predict, not '${1#*=}'." ;;
    --dry-run) dry_run=true ;;
    -h | --help) usage ;;
    *) fail "Unknown option '$1'. The command's flags go after --; see --help." ;;
  esac
}

require_count() {
  [[ $2 =~ ^[1-9][0-9]*$ ]] || fail "$1 must be a whole number from 1, not '$2'."
}

# Joins its arguments into one line that any POSIX shell splits back into exactly them.
quoted() {
  local word words=() mark="'\\''"
  for word in "$@"; do
    if [[ $word =~ ^[A-Za-z0-9_./:=@,+-]+$ ]]; then
      words+=("$word")
    else
      words+=("'${word//\'/$mark}'")
    fi
  done
  printf '%s\n' "${words[*]}"
}

# Runs a command in place of this script, or prints it in a dry run.
launch() {
  if $dry_run; then
    quoted "$@"
  else
    command -v "$1" >/dev/null || fail "$1 is not installed here. --dry-run shows the command."
    exec "$@"
  fi
}
