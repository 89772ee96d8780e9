# shellcheck shell=bash
# Shared by the scripts beside this file.

# Where scripts/setup puts the PostgreSQL versions that the distribution lacks.
export PG_BUILDS=${PG_BUILDS:-/opt/pgthaw-postgres}

say() { printf '==> %s\n' "$*" >&2; }

die() {
  printf 'error: %s\n' "$*" >&2
  exit 1
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Prints the directory of the newest supported PostgreSQL that the distribution has installed.
system_pg_bin() {
  local major
  for major in 19 18 17 16 15; do
    if [ -x "/usr/lib/postgresql/$major/bin/postgres" ]; then
      echo "/usr/lib/postgresql/$major/bin"
      return 0
    fi
  done
  return 1
}

# PostgreSQL refuses to run as root, and the checkout may be closed to other users. So this copies the
# demo's binary, a script and its other files into a new directory, runs the script there as an
# ordinary user with both programs on PATH, and removes the directory.
run_in_sandbox() {
  local script=$1 pg_bin
  pg_bin=$(system_pg_bin)
  sandbox=$(mktemp -d "${TMPDIR:-/var/tmp}/pgthaw.XXXXXX")
  trap 'rm -rf --one-file-system "$sandbox"' EXIT
  cp "${CARGO_TARGET_DIR:-target}/quick/pgthaw" scripts/lib.sh "$@" "$sandbox"
  local command=(env -i -C "$sandbox" "PATH=$sandbox:$pg_bin:/usr/bin:/bin" "HOME=$sandbox" LC_ALL=C
    bash "$(basename "$script")")
  if [ "$(id -u)" = 0 ]; then
    chown -R nobody: "$sandbox"
    setpriv --reuid nobody --regid "$(id -g nobody)" --clear-groups "${command[@]}"
  else
    "${command[@]}"
  fi
}
