//! Full disks and I/O errors: in the catalog, a restore's target, a mount's overlay and the read cache.

use super::faults::Faulty;
use super::fixture::Fixture;
use super::{effort, report, rng};
use crate::harness::{Outcome, World};

const FULL: (&str, &str) = ("FAULT_ERRNO=28 FAULT_LASTS=1", "No space left on device");
const BAD_WRITE: (&str, &str) = ("FAULT_ERRNO=5", "Input/output error");
const BAD_READ: (&str, &str) = ("FAULT_ERRNO=5 FAULT_READS=1", "Input/output error");

#[track_caller]
fn assert_clear(outcome: &Outcome, cause: &str) {
    assert!(outcome.code == 0 || outcome.code == 1 && outcome.stderr.contains(cause), "{outcome:#?}");
}

#[test]
fn an_error_in_the_catalog_or_the_target_is_named_and_loses_nothing() {
    let (world, mut rng) = (World::new(16), rng());
    let (fixture, catalog, mut trials) = (Fixture::new(&world, false), Faulty::new(&world, "cat"), 0);
    let validate = [("validate", "pgthaw validate")];
    for (turn, change) in fixture.changes().chain(validate).enumerate() {
        let kinds = [BAD_WRITE, FULL, BAD_READ];
        for (fault, cause) in effort(&kinds[turn % 3..][..1], &kinds) {
            let (expected, steps) = fixture.expect(change, fault);
            for step in (0..effort(2, 15)).map(|_| rng.usize(1..=steps)) {
                fixture.reset();
                let outcome = catalog.run(&format!("{fault} FAULT_STEP={step}"), expected.command).outcome;
                assert_clear(&outcome, cause);
                expected.check(&outcome, &format!("{fault} at step {step}"));
                trials += 1;
            }
        }
    }

    fixture.reset();
    let restore = "pgthaw restore -D $PWD/restored -i d2";
    world.ok(&format!("{restore} --no-sync; mv restored whole"));
    for (faulty, (fault, cause)) in [("restored", FULL), ("restored", BAD_WRITE), ("cat", BAD_READ)] {
        let faulty = Faulty::new(&world, faulty);
        let steps = faulty.run(fault, restore).steps;
        for step in (0..effort(2, 40))
            .map(|turn| if turn % 2 == 0 { rng.usize(1..=steps) } else { steps - turn / 2 % 8 })
        {
            world.ok("rm -rf restored");
            let outcome = faulty.run(&format!("{fault} FAULT_STEP={step}"), restore).outcome;
            assert_clear(&outcome, cause);
            let is_whole = outcome.code == 0 || outcome.stderr.contains("is complete, but");
            assert_eq!(world.path("restored/global/pg_control").exists(), is_whole, "{outcome:#?}");
            is_whole.then(|| world.assert_same_files("restored", "whole"));
            trials += 1;
        }
        world.ok("rm -rf restored");
    }
    report(format_args!("I/O errors in the catalog and the restore's target: {trials} trials"));
}

#[test]
fn a_mount_stays_up_while_its_overlay_or_read_cache_fails() {
    let world = World::new(16);
    world.on_s3();
    world.small_source("", "");
    world.ok("head -c 4M /dev/urandom > source/large; head -c 2M /dev/urandom > noise");
    world.backup("full", "");
    let mount = |directory: &str, fault: &str, options: &str| {
        let prefix = Faulty::new(&world, directory).prefix(&format!("{fault} FAULT_WHILE=$PWD/failing"));
        world.ok(&format!("rm -rf spill .cache; {prefix} pgthaw fuse --detach --mnt-path mnt --cache-dir spill --cache-swap-size 64kB {options} 2>log"));
    };
    let direct_read = "dd if=mnt/old iflag=direct bs=64K status=none | cmp - noise";
    for (fault, cause) in [FULL, BAD_WRITE, BAD_READ] {
        for options in ["", "--persist"] {
            mount("spill", fault, options);
            world.ok("cp noise mnt/old; sync mnt/old; touch failing");
            world.fails(if fault == BAD_READ.0 { direct_read } else { "cp noise mnt/new" }, cause);
            world.ok(&format!(
                "cmp mnt/large source/large; rm failing; cp noise mnt/new; cmp noise mnt/new; {direct_read}"
            ));
            world.unmount("mnt");
        }
        mount(".cache", fault, "");
        world.ok("touch failing; cmp mnt/large source/large; rm failing");
        assert_eq!(world.mount_status("mnt")["errors"], 0);
        assert_eq!(
            world.ok("grep -c 'cannot write to the read cache' log || true"),
            if fault == BAD_READ.0 { "0" } else { "1" }
        );
        world.unmount("mnt");
    }
}

#[test]
fn a_persistent_overlay_on_a_full_disk_keeps_what_was_synced_and_can_be_emptied() {
    let world = World::new(16);
    world.small_source("", "");
    world.backup("full", "");
    world.ok("mkdir disk; head -c 1M /dev/urandom > noise");
    world
        .run_as_root(&format!("mount -t tmpfs -o size=16m,mode=700,uid={} tmpfs disk", world.user.uid))
        .succeeded();
    let options = "--persist --cache-dir disk --cache-swap-size 1";
    world.mount("mnt", options);
    world.ok("cp noise mnt/synced; sync mnt/synced; touch disk/overlay.log.bak");
    world.fails("cat /dev/urandom > mnt/filler", "No space left");
    world.fails("pgthaw fuse --unmount --mnt-path mnt", "cannot all be saved");
    world.ok("rm mnt/filler");
    crate::harness::wait_for("the space to come back", || {
        world.run("sync mnt && cp noise mnt/unsynced").code == 0
    });
    world.unmount("mnt");
    world.mount("mnt", options);
    world.ok("cmp noise mnt/synced; cmp noise mnt/unsynced; test -e disk/overlay.log.bak");
    world.unmount("mnt");
}
