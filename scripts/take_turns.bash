# A lock for shell scripts that holds across hosts. On shared file systems flock is often missing or local to
# a host, but making a symbolic link is atomic. The link's target names its holder.

_LONGEST_WAIT_SECONDS=1800

# Only a process on this host can be seen to have ended.
_has_ended() {
  local process=${1##*:}
  [[ ${1%:*} == "$HOSTNAME" && ! -d /proc/$process ]] && ! kill -0 "$process" 2>/dev/null
}

# Waiters do this one at a time, or a slow one could remove the lock that a quick one has just taken.
_remove_abandoned() {
  local lock=$1 holder=$2
  ln -sn "$HOSTNAME:$$" "$lock.$holder" 2>/dev/null || return 0
  if [[ $(readlink "$lock") == "$holder" ]]; then rm -f "$lock"; fi
  rm -f "$lock.$holder"
}

# Takes the lock at the given path, and holds it until the script exits.
wait_for_turn() {
  local lock=$1 holder refusal announced='' failures=0 deadline=$((SECONDS + _LONGEST_WAIT_SECONDS))
  until refusal=$(ln -sn "$HOSTNAME:$$" "$lock" 2>&1); do
    if ! holder=$(readlink "$lock"); then
      # Either its holder has just left, or no link can be made here.
      ((++failures < 10)) || { echo "error: $refusal" && exit 1; }
    elif ((SECONDS > deadline)); then
      echo "error: process ${holder##*:} on ${holder%:*} still holds $lock. If it has ended, delete that link."
      exit 1
    elif _has_ended "$holder"; then
      _remove_abandoned "$lock" "$holder"
    elif [[ -z $announced ]]; then
      announced=yes
      echo "Waiting for process ${holder##*:} on ${holder%:*}. If it has ended, delete $lock."
    fi
    sleep 0.2
  done
  _held_lock=$lock
  trap 'rm -f "$_held_lock"' EXIT
}
