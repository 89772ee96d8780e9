#!/bin/sh
# Written by pgthaw. The server runs this in its data directory while it recovers, and then it removes itself.
#
#   fetch NAME PATH SEGMENTS FIRST TAKEN [COMMAND...]   as restore_command
#   end [COMMAND...]                                    as recovery_end_command
#
# COMMAND fetches from the catalog's archive. SEGMENTS says when WAL may come from there: "always", "never", only on
# a "standby", or "optional" if the planned target needs none. What lies before the segment FIRST is the backup's own,
# in pg_wal. TAKEN is the highest timeline that was in use at the time of the restore.
#
# A server asks for history files for two reasons: to find a later timeline to follow, and to find a free number
# for its own. It must follow only what the restore has planned or its primary has sent, which is in pg_wal. So for
# any other timeline a stub is put there, which shows that the number is taken and leads nowhere.
set -u

STUB='# pgthaw: another server has taken this timeline.'
PROGRESS=pg_wal/pgthaw_recovery.progress
LEASE=pg_wal/pgthaw_recovery.lease
SETTINGS='restore_command|archive_cleanup_command|recovery_end_command|recovery_min_apply_delay|recovery_prefetch'
SETTINGS="$SETTINGS|recovery_target[a-z_]*|primary_conninfo|primary_slot_name|ignore_invalid_pages"

is_stub() {
  { IFS= read -r line && [ "$line" = "$STUB" ] && ! read -r line; } <"$1"
}

# Sets "known" to the highest timeline that has a real history file in pg_wal.
find_known() {
  known=1
  for file in pg_wal/0*.history; do
    if [ -f "$file" ] && ! is_stub "$file"; then
      number=${file#pg_wal/}
      number=$((0x${number%.history}))
      if [ "$number" -gt "$known" ]; then known=$number; fi
    fi
  done
}

# Sets "run" to a name for this run of the recovering process, and "reached" to the highest timeline of which it has
# asked for a segment.
find_progress() {
  started=
  { read -r _ && read -r _ && read -r started; } <postmaster.pid
  run=$PPID.$started
  reached=0
  if [ -f "$PROGRESS" ] && read -r saved_run saved <"$PROGRESS" && [ "$saved_run" = "$run" ]; then
    reached=$saved
  fi
}

# Lets retention remove the WAL that was kept for this server. Of COMMAND, this needs the program and the catalog.
release_wal() {
  if [ -f "$LEASE" ] && [ $# -gt 1 ]; then
    program=$1
    shift 2
    for word; do
      shift
      case $word in --require=* | --edit=* | --cut=* | --no-partial | --batch-size=* | --threads=*) ;; *) set -- "$@" "$word" ;; esac
    done
    "$program" release --of-recovery "$@" && rm -f "$LEASE"
  fi
}

# The server is about to open, and the user has replaced the command that would clean up. So wait for that here.
end_unasked() {
  if grep -qsE 'probackup_recovery\.conf|pgthaw_recovery\.sh end' postgresql.auto.conf; then return; fi
  signal=recovery.signal
  if [ -f standby.signal ]; then signal=standby.signal; fi
  (
    for _ in $(seq 100); do
      if [ ! -f "$signal" ]; then
        end_recovery "$@"
        exit
      fi
      sleep 0.1
    done
  ) &
}

# This never succeeds, so the server looks in pg_wal. With archive_mode = always it archives whatever it is handed.
fetch_history() {
  timeline=$((0x${name%.history}))
  find_known
  find_progress
  # The server copies its parent's file into its own, and the first timeline has none.
  if [ "$timeline" -eq 1 ] || [ "$timeline" -eq "$reached" ]; then
    end_unasked "$@"
    return 1
  fi
  if [ -f "pg_wal/$name" ] && ! is_stub "pg_wal/$name"; then return 1; fi
  # A server that has yet to reach the known timeline would try to follow the stub instead.
  if [ "$timeline" -gt "$known" ] && [ "$reached" -lt "$known" ]; then
    rm -f "pg_wal/$name"
    return 1
  fi
  real=pg_wal/pgthaw_taken.$name
  if [ ! -f "$real" ] && [ $# -gt 0 ]; then "$@" --wal-file-name="$name" --wal-file-path="$real"; fi
  if [ -f "$real" ] || [ "$timeline" -le "$taken" ] || [ "$timeline" -le "$known" ]; then
    echo "$STUB" >"pg_wal/$name"
  fi
  return 1
}

fetch_segment() {
  find_known
  find_progress
  timeline=$((0x${name%????????????????}))
  if [ "$timeline" -gt "$reached" ]; then echo "$run $timeline" >"$PROGRESS"; fi
  # A stub would keep a standby from getting the real file from its primary. Those below its own timeline stay,
  # because its own standbys ask it for each of them.
  for file in pg_wal/0*.history; do
    number=${file#pg_wal/}
    if [ -f "$file" ] && [ $((0x${number%.history})) -gt "$known" ] && is_stub "$file"; then rm -f "$file"; fi
  done
  if [ $# -eq 0 ] || [ "$segments" = never ]; then return 1; fi
  if [ $((0x${name#????????})) -lt $((0x${first#????????})) ]; then return 1; fi
  # A standby tries again, and has its primary too. A server that needs the archive must stop if that fails.
  if [ -f standby.signal ]; then
    "$@" --for-standby="$taken" --wal-file-name="$name" --wal-file-path="$path"
    case $? in
      0) return 0 ;;
      # The archive ends here, or is another history's.
      1 | 3) if [ "$timeline" -ge "$reached" ]; then release_wal "$@"; fi ;;
    esac
    return 1
  elif [ "$segments" = always ]; then
    exec "$@" --wal-file-name="$name" --wal-file-path="$path"
  elif [ "$segments" = optional ]; then
    "$@" --wal-file-name="$name" --wal-file-path="$path" || return 1
  else
    return 1
  fi
}

remove_settings() {
  pattern="^[[:space:]]*($2)[[:space:]=]"
  if [ -f "$1" ] && LC_ALL=C grep -aqiE "$pattern" "$1"; then
    LC_ALL=C grep -aviE "$pattern" "$1" >"$1.pgthaw"
    [ $? -le 1 ] && sync "$1.pgthaw" && mv "$1.pgthaw" "$1"
  fi
}

settle_history() {
  # The server now has the highest timeline, so the real files can mislead no one, and its standbys may archive them.
  for real in pg_wal/pgthaw_taken.*; do
    stub=pg_wal/${real#pg_wal/pgthaw_taken.}
    if [ -f "$stub" ] && is_stub "$stub"; then mv "$real" "$stub"; else rm -f "$real"; fi
  done
  # With archiving off, another server may take this number with the very same file. The archive must tell them apart.
  find_known
  own=$(printf '%08X.history' "$known")
  if [ -f "pg_wal/$own" ] && [ ! -f "pg_wal/archive_status/$own.ready" ] && [ ! -f "pg_wal/archive_status/$own.done" ]; then
    echo "# pgthaw: server $(cat /proc/sys/kernel/random/uuid)" >>"pg_wal/$own" && sync "pg_wal/$own"
  fi
}

# Left in place, a target would stop every standby that is later made from this server. ALTER SYSTEM copies the
# included settings into postgresql.auto.conf, so they are removed from there too.
end_recovery() {
  settle_history
  remove_settings probackup_recovery.conf "$SETTINGS" || return 1
  remove_settings postgresql.auto.conf "$SETTINGS" || return 1
  remove_settings postgresql.conf 'recovery_target[a-z_]*' || return 1
  release_wal "$@"
  # The server leaves recovery.signal if it was given standby.signal as well.
  rm -f recovery.signal "$PROGRESS" "$LEASE" pg_wal/pgthaw_recovery.fetched "$0"
  rm -rf pg_wal/pgthaw_prefetch_*
}

if [ "$1" = end ]; then
  shift
  end_recovery "$@"
  exit
fi
name=$2 path=$3 segments=$4 first=$5 taken=$6
shift 6
# A standby neither streams nor promotes while it waits here, so it does not wait out an outage of the catalog.
if [ -f standby.signal ]; then export PGTHAW_RETRY_FOR="${PGTHAW_RETRY_FOR:-1s}"; fi
case $name in
  *.history) fetch_history "$@" ;;
  *) fetch_segment "$@" ;;
esac
