//! Many files, a deep chain and a huge image, under a low limit on open files. The benchmark times the same work.

use super::{effort, report};
use crate::harness::World;

#[test]
fn many_files_a_deep_chain_and_a_huge_image_need_few_descriptors() {
    let world = World::new(16);
    let (files, depth, limit) = effort((2000, 10, 128), (100_000, 100, 1024));
    let source = world.small_source("", "");
    source.sql("CREATE TABLE t AS SELECT 0 AS n; CHECKPOINT");
    let limited = |script: &str| world.ok(&format!("ulimit -n {limit}; {script}"));
    let backup = "pgthaw backup --stream --compress --no-validate --no-sync";
    limited(&format!(
        "{backup}; for n in $(seq 2 {depth}); do psql -p {} -c 'UPDATE t SET n = n + 1'; {backup} -b DELTA; done",
        source.port
    ));
    let sum = (depth - 1).to_string();
    assert_eq!(limited("pgthaw validate; pgthaw run -- psql -Atc 'TABLE t'"), sum);

    let directory = source.copy_relation("t", files);
    limited(&format!(
        "{backup} -b DELTA -i many; pgthaw merge -i many -t merged; pgthaw restore -D restored --no-sync"
    ));
    world.ok(&format!("diff -r source/{directory} restored/{directory} -x pg_internal.init >&2"));
    assert_eq!(limited("pgthaw run -- psql -Atc 'TABLE t'"), sum);

    let gibibytes = effort(5, 1024);
    let last = world.synthetic_backup("merged", "huge", gibibytes);
    limited("pgthaw fuse --detach --mnt-path mnt -i huge 2>log");
    assert_eq!(world.start("mnt").sql("TABLE t"), sum);
    assert_eq!(
        world.ok(&format!("stat -c %s mnt/{last}; tail -c 8M mnt/{last} | tr -d '\\0' | wc -c")),
        "1073741824\n8192"
    );
    report(format_args!(
        "scale: {files} relation files, a chain of {depth} and {gibibytes} GiB with {limit} descriptors"
    ));
}
