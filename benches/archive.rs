//! Archiving and fetching segments, with each command called as the server would call it.

use crate::data::{Bench, SEGMENTS};
use crate::report::{Goal, row};

pub fn measure(bench: &Bench<'_>) {
    let world = bench.world;
    let push = |command: &str| {
        world.ok(
            "cd wal/pg_wal; rm -f archive_status/*; for name in 0*; do : > archive_status/$name.ready; done",
        );
        bench.time(&format!(
            "cd wal; for path in pg_wal/0*; do {command} 2>&1; status=pg_wal/archive_status/${{path#*/}}; mv $status.ready $status.done; done"
        ))
    };
    let get = |command: &str| {
        bench.time(&format!("cd wal; for path in pg_wal/0*; do {command} 2>&1; rm pg_wal/RECOVERYXLOG; done"))
    };
    let theirs = format!(
        "pgbackrest --archive-async --pg1-path={0}/wal --repo1-path={0}/wal-repo",
        world.root().display()
    );
    let [our_push, their_push, our_get, their_get] = bench.repeat(|_| {
        world.ok(&format!(
            "rm -rf wal-cat wal-repo spool; pgthaw init -B wal-cat; pgthaw add-instance -B wal-cat --instance main -D wal
             {} stanza-create --no-online",
            theirs.replace("--archive-async", "")
        ));
        [
            push("pgthaw archive-push -B ../wal-cat --compress --batch-size 16 -j 2 --wal-file-path $path"),
            push(&format!("{theirs} archive-push $path")),
            get("pgthaw archive-get -B ../wal-cat --batch-size 8 -j 2 --wal-file-name ${path#*/} --wal-file-path pg_wal/RECOVERYXLOG"),
            get(&format!("{theirs} archive-get ${{path#*/}} pg_wal/RECOVERYXLOG")),
        ]
    });
    let against = "pgBackRest, asynchronous";
    row(&format!("Archiving {SEGMENTS} segments"), &our_push, (against, &their_push), "s", Goal::AtMost(1.0));
    row("Fetching them", &our_get, (against, &their_get), "s", Goal::AtMost(1.0));
    // pgBackRest's background process may still be writing to its spool.
    world.run("rm -rf wal wal-cat wal-repo spool");
}
