//! A mount against a plain directory, and against other users. `scripts/torture` adds fsx and pjdfstest.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;

use super::{effort, report, rng};
use crate::harness::World;

const LIMIT: u64 = 400_000;

/// fsx begins by emptying its file. Here the backup's own bytes stay in play.
#[test]
fn random_operations_on_files_from_a_backup_match_a_plain_directory() {
    let (world, mut rng) = (World::new(16), rng());
    world.small_source("", "");
    let (files, operations) = (effort(20, 1000), 100);
    world.ok(&format!("mkdir source/x; for n in $(seq 0 {files}); do head -c $((RANDOM * 8)) /dev/urandom > source/x/$n; done"));
    world.backup("full", "");
    for options in ["", "--persist --cache-dir kept"] {
        // This process must be the mount's user.
        let run = |script: &str| {
            if nix::unistd::geteuid().is_root() { world.run_as_root(script) } else { world.run(script) }
                .succeeded()
        };
        let mount = format!(
            "pgthaw fuse --detach --mnt-path mnt --cache-swap-size 32kB --cache-size 0 {options} 2>log"
        );
        run(&format!("rm -rf plain; cp -r source/x plain; {mount}"));
        for number in 0..files {
            let open = |directory| {
                File::options()
                    .read(true)
                    .write(true)
                    .open(world.path(directory).join(number.to_string()))
                    .unwrap()
            };
            let both = [open("mnt/x"), open("plain")];
            for _ in 0..operations {
                let (choice, at) = (rng.u8(..20), rng.u64(..LIMIT));
                let mut bytes = vec![rng.u8(..2); rng.choice([3, 8192, 30_000]).unwrap()];
                rng.bool().then(|| rng.fill(&mut bytes));
                let [ours, theirs] = both.each_ref().map(|file| {
                    match choice {
                        0 => file.set_len(at).unwrap(),
                        1 => nix::fcntl::posix_fallocate(file, at as i64, 5000).unwrap(),
                        2 if file.as_raw_fd() == both[0].as_raw_fd() => file.sync_data().unwrap(),
                        3..10 => file.write_all_at(&bytes, at).unwrap(),
                        _ => {}
                    }
                    // Or the kernel would answer by itself.
                    if file.as_raw_fd() == both[0].as_raw_fd() {
                        nix::fcntl::posix_fadvise(
                            file,
                            0,
                            0,
                            nix::fcntl::PosixFadviseAdvice::POSIX_FADV_DONTNEED,
                        )
                        .unwrap();
                    }
                    let mut read = vec![0; 50_000];
                    (
                        file.read_at(&mut read, at.saturating_sub(9000)).unwrap(),
                        read,
                        file.metadata().unwrap().len(),
                    )
                });
                assert!(ours == theirs, "file {number}, operation {choice} at {at}");
            }
        }
        let again = if options.is_empty() { "true" } else { &mount };
        run(&format!("diff -r mnt/x plain; pgthaw fuse --unmount --mnt-path mnt; {again}"));
        if !options.is_empty() {
            run("diff -r mnt/x plain");
            let listed = fs::read_dir(world.path("mnt/x")).unwrap().flatten().take(5 * files);
            let renamed =
                listed.map(|entry| fs::rename(entry.path(), entry.path().with_extension("new")).unwrap());
            assert_eq!(renamed.count(), files + 1);
        }
    }
    report(format_args!("operations on files from a backup: {}", 2 * files * operations));
}

#[test]
fn another_user_can_read_no_mount_spill_file_cache_or_socket() {
    let world = World::new(15);
    world.on_s3();
    world.small_source("", "");
    world.backup("full", "");
    world.ok("mkdir -m 755 open .cache; umask 0; pgthaw clone create copy --state-dir open > url");
    world.ok("umask 0; pgthaw fuse --detach --mnt-path mnt --cache-dir open --cache-swap-size 8kB 2>log; head -c 1M /dev/urandom > mnt/new");
    let spill =
        world.ok(&format!("find /proc/{}/fd -lname '*/open/*deleted*'", world.mount_status("mnt")["pid"]));
    let owned = world.ok("find open .cache -xdev -type f -size +0");
    assert!(owned.contains("overlay.log") && owned.contains("blocks"), "{owned}");
    let as_another = |command: &str| {
        world.run_as_root(&format!("setpriv --reuid daemon --regid daemon --clear-groups {command}"))
    };
    for path in owned.lines().chain([&*spill, "mnt/PG_VERSION"]) {
        as_another(&format!("head -c 1 {path}")).failed(1, "Permission denied");
    }
    world.ok("psql \"$(cat url)\" -c 'SELECT 1'");
    as_another(&format!("psql -w '{}' -c 'SELECT 1'", world.ok("cat url"))).failed(2, "Permission denied");
    world.ok("pgthaw clone delete copy --state-dir open");
}
