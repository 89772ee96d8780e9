#!/bin/sh
# Written by pgthaw. The server runs this in its data directory while it recovers, and then it removes itself.
#
#   fetch NAME PATH SEGMENTS FIRST TAKEN [COMMAND...]   as restore_command
#   end                                                 as recovery_end_command
#
# COMMAND fetches from the catalog's archive. SEGMENTS says when WAL may come from there: "always", "never", or
# only on a "standby". What lies before the segment FIRST is the backup's own, in pg_wal. TAKEN is the highest
# timeline that was in use at the time of the restore.
#
# A server asks for history files for two reasons: to find a later timeline to follow, and to find a free number
# for its own. It must follow only what the restore has planned or its primary has sent, which is in pg_wal. So of
# any other timeline it gets a stub, which shows that the number is taken and leads nowhere.
set -u

STUB='# pgthaw: another server has taken this timeline.'
PROGRESS=pg_wal/pgthaw_recovery.progress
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

fetch_history() {
  if [ -f "pg_wal/$name" ] && ! is_stub "pg_wal/$name"; then return 1; fi
  timeline=$((0x${name%.history}))
  find_known
  find_progress
  # The server copies its parent's file into its own, and the first timeline has none.
  if [ "$timeline" -eq 1 ] || [ "$timeline" -eq "$reached" ]; then return 1; fi
  if [ "$timeline" -gt "$known" ]; then
    # A server that has yet to reach the known timeline would try to follow the stub instead.
    if [ "$reached" -lt "$known" ]; then
      rm -f "pg_wal/$name"
      return 1
    fi
    if [ "$timeline" -gt "$taken" ]; then
      [ $# -gt 0 ] && "$@" --wal-file-name="$name" --wal-file-path="$path" || return 1
    fi
  fi
  # This server's own standbys will ask it for every history file below its timeline.
  echo "$STUB" >"pg_wal/$name" && echo "$STUB" >"$path"
}

fetch_segment() {
  find_progress
  timeline=$((0x${name%????????????????}))
  if [ "$timeline" -gt "$reached" ]; then echo "$run $timeline" >"$PROGRESS"; fi
  # A stub would keep a standby from getting the real file from its primary.
  for file in pg_wal/0*.history; do
    if [ -f "$file" ] && is_stub "$file"; then
      rm -f "$file" "pg_wal/archive_status/${file#pg_wal/}.done" "pg_wal/archive_status/${file#pg_wal/}.ready"
    fi
  done
  if [ $# -eq 0 ] || [ "$segments" = never ]; then return 1; fi
  if [ $((0x${name#????????})) -lt $((0x${first#????????})) ]; then return 1; fi
  if [ -f standby.signal ]; then
    # A standby tries again, and has its primary too. Any other server must stop if the archive fails.
    "$@" --wal-file-name="$name" --wal-file-path="$path" || return 1
  elif [ "$segments" = always ]; then
    exec "$@" --wal-file-name="$name" --wal-file-path="$path"
  else
    return 1
  fi
}

# Left in place, a target would stop every standby that is later made from this server. ALTER SYSTEM copies the
# included settings into postgresql.auto.conf, so they are removed from there too.
end_recovery() {
  pattern="^[[:space:]]*($SETTINGS)[[:space:]=]"
  for file in probackup_recovery.conf postgresql.auto.conf; do
    if [ -f "$file" ] && LC_ALL=C grep -aqiE "$pattern" "$file"; then
      LC_ALL=C grep -aviE "$pattern" "$file" >"$file.pgthaw"
      [ $? -le 1 ] && sync "$file.pgthaw" && mv "$file.pgthaw" "$file" || return 1
    fi
  done
  # The server leaves recovery.signal if it was given standby.signal as well.
  rm -f recovery.signal "$PROGRESS" "$0"
}

if [ "$1" = end ]; then
  end_recovery
  exit
fi
name=$2 path=$3 segments=$4 first=$5 taken=$6
shift 6
case $name in
  *.history) fetch_history "$@" ;;
  *) fetch_segment "$@" ;;
esac
