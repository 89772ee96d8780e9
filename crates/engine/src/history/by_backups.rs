//! Which of two histories was production, where their backups are all there is to go by.
//!
//! Being backed up last is not enough, because cron goes on backing up a primary that has been fenced, or a test that
//! has been forgotten. The backups' transaction counters show whether a server was in use.

use std::ops::RangeInclusive;

use jiff::Timestamp;
use pgthaw_pgformat::Lsn;

use super::contest::{Ruling, Winner};
use super::facts::{Backup, Branch, FEW_COMMITS, Facts};

/// What a server did between its backups.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Load {
    Busy,
    Idle,
    Unknown,
}

fn load(backups: &[&Backup], facts: &Facts) -> Load {
    if backups.len() < 2 || backups.iter().any(|backup| backup.next_xid == 0) {
        Load::Unknown
    } else if facts.show_use(backups) {
        Load::Busy
    } else {
        Load::Idle
    }
}

/// Whether the elder's backup `last` has more than a few transactions that the newcomer did not begin with.
fn went_on_after_fork(last: &Backup, newcomer: &Branch, facts: &Facts) -> bool {
    let is_at_or_past_fork = |backup: &&Backup| {
        !newcomer.history.contains(backup.timeline, Lsn(backup.stop_lsn.0.saturating_add(1)))
    };
    // None of these can have had fewer transactions than there were at the fork.
    let mut marks =
        facts.taken_on(last.line()).filter(is_at_or_past_fork).chain(facts.taken_on(newcomer.line));
    marks.any(|mark| last.transactions_since(mark, 1) > FEW_COMMITS as u64)
}

/// Whether the newcomer has had no transaction since a backup that it descends from.
fn is_untouched(newcomer: &Branch, backups: &[&Backup], facts: &Facts) -> bool {
    let Some(last) = backups.first() else { return true };
    let mut origins =
        facts.backups.iter().filter(|backup| backup.line() != newcomer.line && backup.leads_to(newcomer));
    origins.any(|origin| last.next_xid.saturating_sub(origin.next_xid) <= backups.len() as u64)
}

/// `period` runs from the newcomer's beginning to the moment that is asked about.
pub(super) fn by_backups(
    elder: &Branch,
    newcomer: &Branch,
    facts: &Facts,
    period: RangeInclusive<Timestamp>,
) -> Ruling {
    const ELDER_LAST: Ruling = (Winner::Elder, "{elder} was backed up after {newcomer}");
    let backups_of = |branch: &Branch| -> Vec<&Backup> {
        facts.taken_on(branch.line).filter(|backup| period.contains(&backup.time)).collect()
    };
    let old = backups_of(elder);
    let new = backups_of(newcomer);
    let elder_after_all = old.first().filter(|last| new.iter().all(|backup| backup.time < last.time));
    match (load(&old, facts), load(&new, facts), elder_after_all) {
        (Load::Busy, Load::Idle, _) => {
            (Winner::Elder, "{newcomer} was only backed up, while {elder} was in use")
        }
        (Load::Idle, Load::Busy, _) => {
            (Winner::Newcomer, "{elder} was only backed up, while {newcomer} was in use")
        }
        (_, _, None) => (Winner::Newcomer, "{newcomer} was backed up after {elder}"),
        (Load::Busy, ..) => ELDER_LAST,
        (Load::Unknown, _, Some(last)) if went_on_after_fork(last, newcomer, facts) => ELDER_LAST,
        _ if is_untouched(newcomer, &new, facts) => ELDER_LAST,
        _ => (Winner::Neither, "{elder} was backed up after {newcomer}, but shows no use since that began"),
    }
}
