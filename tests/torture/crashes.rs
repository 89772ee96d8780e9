//! `kill -9` and power cuts at each write step of every command that changes a catalog.

use super::faults::Faulty;
use super::fixture::Fixture;
use super::{effort, is_long, report, rng};
use crate::harness::World;

fn crash_at_each_step(is_encrypted: bool) {
    let (world, mut rng) = (World::new(16), rng());
    let (fixture, faulty) = (Fixture::new(&world, is_encrypted), Faulty::new(&world, "cat"));
    for change in fixture.changes() {
        let ((expected, steps), mut trials) = (fixture.expect(change, ""), 0);
        // The last is beyond the end: the power fails just after the command has reported success.
        let mut chosen: Vec<usize> =
            if is_long() { (1..=steps).collect() } else { vec![rng.usize(1..=steps), rng.usize(1..=steps)] };
        chosen.push(1_000_000);
        for (turn, step) in chosen.into_iter().enumerate() {
            for chance in effort(&[0.0, 0.5, 1.0][turn.min(2)..][..1], &[0.0, 0.3, 0.6, 1.0]) {
                fixture.reset();
                let run = faulty.run(&format!("FAULT_STEP={step}"), expected.command);
                assert_eq!(run.outcome.code, if run.steps >= step { 137 } else { 0 }, "{:#?}", run.outcome);
                run.cut_power(&mut rng, *chance);
                expected.check(&run.outcome, &format!("step {step}, dropping {chance} of what is unsynced"));
                trials += 1;
            }
        }
        report(format_args!(
            "crashes, {}, encrypted {is_encrypted}: {trials} trials over {steps} steps",
            expected.name
        ));
    }
}

#[test]
fn no_crash_loses_a_backup_or_leaves_a_false_one() {
    crash_at_each_step(false);
}

#[test]
fn nor_does_one_in_an_encrypted_catalog() {
    crash_at_each_step(true);
}
