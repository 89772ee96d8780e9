//! How old a backup is: as old as its data.
//!
//! Positions in the WAL decide wherever they can. A standby may be backed up long after it last replayed
//! anything, and a clock may be wrong. Only where positions say nothing, as between two branches or after a
//! server was rolled back, does the order of taking decide.

use jiff::{SignedDuration, Timestamp};

use crate::{BackupId, BackupInfo, Control};

/// How far the clocks of two machines may differ before one is called wrong.
const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(60);
/// How much too late a standby's time may be, where only a checkpoint's whole second is known.
const STANDBY_TOLERANCE: SignedDuration = SignedDuration::from_secs(1);

/// What the other backups, and the present time, show about the clock that dated a backup.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    Right,
    Ahead,
    Behind,
}

#[derive(Clone, Copy)]
pub struct Dated<'a> {
    pub backup: &'a Control,
    /// Its own time, or where that cannot be right, the nearest that can.
    pub time: Timestamp,
    pub clock: Clock,
}

/// Sorts backups in the order in which they were begun.
pub(crate) fn turn(info: &BackupInfo) -> (u64, Timestamp, &BackupId) {
    (info.sequence, info.start_time, &info.id)
}

fn is_well_after(time: Timestamp, other: Timestamp) -> bool {
    time.duration_since(other) > CLOCK_TOLERANCE
}

/// Whether `backup` ends at an earlier position on the way to `other`.
fn lies_before(backup: &BackupInfo, other: &BackupInfo) -> bool {
    let is_unrecorded = other.ancestors.is_empty() && backup.timeline < other.timeline;
    let is_on_the_way = is_unrecorded || other.history().contains(backup.timeline, backup.stop_lsn);
    is_on_the_way && backup.stop_lsn < other.stop_lsn
}

/// Whether `later`, which comes after `earlier` in the order of taking, has the older data all the same.
/// `is_set_back` says that `earlier` is dated before a backup that was taken before it.
fn has_older_data(later: &BackupInfo, earlier: &BackupInfo, is_set_back: bool, now: Timestamp) -> bool {
    let is_ahead = |info: &BackupInfo| is_well_after(info.time(), now);
    let is_behind = lies_before(later, earlier);
    let is_past = lies_before(earlier, later) || earlier.stop_lsn == later.stop_lsn;
    if later.from_standby {
        // A lower position with a later commit shows a standby of a server that was rolled back.
        let are_comparable = !is_set_back && !is_ahead(earlier) && !is_ahead(later);
        let has_later_commit = are_comparable
            && later.state_since.is_some()
            && later.time().duration_since(earlier.time()) > STANDBY_TOLERANCE;
        let has_earlier_commit = are_comparable && later.time() < earlier.time();
        return if is_behind { !has_later_commit } else { !is_past && has_earlier_commit };
    }
    if is_behind && later.start_lsn > earlier.start_lsn {
        // They overlapped, and this one ended first.
        return true;
    }
    // A primary's data is the present, so a lower position means a rollback, if the order of taking is right.
    // That is in doubt where it was not recorded.
    let is_turn_in_doubt = earlier.sequence == 0
        && !is_ahead(earlier)
        && (is_ahead(later) || later.start_time < earlier.start_time);
    is_turn_in_doubt && !is_past
}

/// The positions of the finished backups, the oldest data first. `backups` are in the order of taking.
pub(crate) fn order(backups: &[Control], now: Timestamp) -> Vec<usize> {
    let mut order: Vec<usize> = Vec::new();
    let mut is_set_back = Vec::new();
    let mut latest = Timestamp::MIN;
    for (index, Control { info, status, .. }) in backups.iter().enumerate() {
        is_set_back.push(is_well_after(latest, info.time()));
        if !is_well_after(info.time(), now) {
            latest = latest.max(info.time());
        }
        if status.is_committed() {
            let is_newer =
                |other: &&usize| has_older_data(info, &backups[**other].info, is_set_back[**other], now);
            let newer = order.iter().rev().take_while(is_newer).count();
            order.insert(order.len() - newer, index);
        }
    }
    order
}

/// The positions of the longest run of `times`, not all adjacent, that never goes back. Of two such runs it is
/// the one with the earlier positions, since a backup that is taken for too new is at least not deleted.
fn longest_rising(times: &[Timestamp]) -> Vec<usize> {
    if times.is_sorted_by(|time, next| !is_well_after(*time, *next)) {
        return (0..times.len()).collect();
    }
    // For each position, the length of the longest run that begins there, and the next position in it.
    let mut runs = vec![(1, None); times.len()];
    for first in (0..times.len()).rev() {
        for next in first + 1..times.len() {
            if !is_well_after(times[first], times[next]) && runs[next].0 >= runs[first].0 {
                runs[first] = (runs[next].0 + 1, Some(next));
            }
        }
    }
    let first = (0..times.len()).rev().max_by_key(|position| runs[*position].0);
    std::iter::successors(first, |position| runs[*position].1).collect()
}

/// Dates backups that are given the oldest data first. The times of a primary's backups must rise in that
/// order and end before now. As few as possible are taken to be wrong.
pub(crate) fn dates(backups: Vec<&Control>, now: Timestamp) -> Vec<Dated<'_>> {
    let time_of = |index: usize| backups[index].info.time();
    let witnesses: Vec<usize> = (0..backups.len())
        .filter(|index| !backups[*index].info.from_standby && !is_well_after(time_of(*index), now))
        .collect();
    let times: Vec<Timestamp> = witnesses.iter().map(|index| time_of(*index)).collect();
    let trusted: Vec<usize> =
        longest_rising(&times).into_iter().map(|position| witnesses[position]).collect();

    let mut dated = Vec::new();
    // The latest time that the data so far is known to have reached.
    let mut reached = Timestamp::MIN;
    for (index, backup) in backups.iter().copied().enumerate() {
        let own = time_of(index);
        let Err(position) = trusted.binary_search(&index) else {
            reached = own;
            dated.push(Dated { backup, time: own, clock: Clock::Right });
            continue;
        };
        let earliest = position.checked_sub(1).map_or(Timestamp::MIN, |before| time_of(trusted[before]));
        let latest = trusted.get(position).map_or(now, |after| time_of(*after));
        let clock = if is_well_after(own, now) || !backup.info.from_standby && own > latest {
            Clock::Ahead
        } else if !backup.info.from_standby || is_well_after(reached, own) {
            // For a standby this is also so if its primary has been idle since an older backup. Either way, its
            // own time says nothing about the targets that it precedes.
            Clock::Behind
        } else {
            Clock::Right
        };
        if clock == Clock::Right && backup.info.state_since.is_some() {
            reached = reached.max(own);
        }
        dated.push(Dated { backup, time: own.max(earliest).min(latest), clock });
    }
    dated
}

#[cfg(test)]
pub(crate) mod tests {
    use pgthaw_pgformat::wal::{SegmentSize, WalIdentity};
    use pgthaw_pgformat::{Lsn, Major, TimelineId};

    use super::*;
    use crate::{ImageInfo, Listing, StateId, Status};

    fn day(number: i64) -> Timestamp {
        let today = Timestamp::now().as_second() / 86_400;
        Timestamp::from_second((today + number) * 86_400).unwrap()
    }

    /// A backup of a primary on the first timeline. Today is day zero.
    pub(crate) fn backup(id: &str, sequence: u64, lsn: u64, date: i64) -> BackupInfo {
        let cluster = WalIdentity { system_id: 1, major: Major::V15, segment_size: SegmentSize::DEFAULT };
        let image = ImageInfo {
            start_lsn: Lsn(lsn),
            stop_lsn: Lsn(lsn + 1),
            start_time: day(date),
            recovery_time: Some(day(date)),
            state_since: (sequence > 0).then(|| day(date)),
            ..ImageInfo::new(id.parse().unwrap(), StateId::random().unwrap(), cluster)
        };
        BackupInfo { sequence, ..BackupInfo::of(image) }
    }

    fn of_standby(info: BackupInfo) -> BackupInfo {
        BackupInfo { image: ImageInfo { from_standby: true, ..info.image }, ..info }
    }

    fn forked_at(lsn: u64, info: BackupInfo) -> BackupInfo {
        let ancestors = vec![(TimelineId(1), Lsn(lsn))];
        BackupInfo { image: ImageInfo { timeline: TimelineId(2), ancestors, ..info.image }, ..info }
    }

    /// The newest first, each with what is wrong with its clock.
    fn newest_first(backups: &[BackupInfo]) -> String {
        let controls = backups.iter().map(|info| Control::new(Status::Ok, info.clone()));
        let listing = Listing::new(controls.collect(), Vec::new());
        let describe = |dated: &Dated<'_>| match dated.clock {
            Clock::Right => dated.backup.info.id.to_string(),
            wrong => format!("{}:{wrong:?}", dated.backup.info.id),
        };
        listing.dated(Timestamp::now()).iter().map(describe).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn a_standby_that_lags_is_older_than_its_primary_whenever_it_was_backed_up() {
        let recorded = [backup("primary", 1, 500, -5), of_standby(backup("standby", 2, 100, -9))];
        assert_eq!(newest_first(&recorded), "primary standby");
        let unrecorded = [backup("primary", 0, 500, -5), of_standby(backup("standby", 0, 100, -1))];
        assert_eq!(newest_first(&unrecorded), "primary standby");
        let left_behind = [forked_at(200, backup("new", 1, 300, -5)), of_standby(backup("old", 2, 400, -9))];
        assert_eq!(newest_first(&left_behind), "new old");
    }

    #[test]
    fn a_server_that_went_back_has_the_newer_data_at_the_lower_position() {
        let before = backup("before", 1, 500, -5);
        assert_eq!(newest_first(&[before.clone(), backup("after", 2, 100, -4)]), "after before");
        assert_eq!(newest_first(&[before.clone(), of_standby(backup("after", 2, 100, -4))]), "after before");
        assert_eq!(newest_first(&[before, forked_at(50, backup("after", 2, 100, -4))]), "after before");
    }

    #[test]
    fn one_wrong_clock_misdates_one_backup() {
        for sequences in [[1, 2], [0, 0], [0, 1]] {
            let backups = [backup("fast", sequences[0], 100, 30), backup("later", sequences[1], 200, -1)];
            assert_eq!(newest_first(&backups), "later fast:Ahead");
        }
        let with_second_on = |date| {
            let second = backup("b", 2, 20, date);
            newest_first(&[backup("a", 1, 10, -9), second, backup("c", 3, 30, -7), backup("d", 4, 40, -6)])
        };
        assert_eq!(with_second_on(-2), "d c b:Ahead a");
        assert_eq!(with_second_on(-9000), "d c b:Behind a");
    }
}
