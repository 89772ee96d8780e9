//! Placing a time among commits whose clock has jumped.
//!
//! Recovery to a time stops at the first commit that is dated after it. If the clock was wrong for a while,
//! the commits pass that time more than once, or pass it with a leap that only the wrong clock made.

use jiff::{SignedDuration, Timestamp};
use pgthaw_pgformat::Lsn;

/// Commits are dated a moment before they are written, so their times go back a little even on a good clock.
pub(crate) const TOLERANCE: SignedDuration = SignedDuration::from_secs(10);
/// How far the clock of a server may differ from the catalog's before its commits' dates are doubted.
pub(crate) const SKEW: SignedDuration = SignedDuration::from_secs(60);
/// No more jumps of the clock than this are remembered.
const MAX_JUMPS: usize = 64;

/// A place where the commits pass the target time.
#[derive(Clone, Copy)]
struct Crossing {
    /// The last commit before it.
    last: Lsn,
    /// The time from that commit to the next, or to the target if none follows.
    width: SignedDuration,
    /// If that commit is dated earlier than one before it: the last commit before the clock went back.
    last_trusted: Option<Lsn>,
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// The state after this record is the one at that time.
    After(Lsn),
    /// The next commits have a wrong date, so it is not known which of them were before that time.
    BeforeMisdated(Lsn),
    /// The clock showed that time after each of these records.
    Several(Vec<Lsn>),
    /// Nothing shows that the backup was before that time.
    Nowhere,
}

/// Is shown every commit after a backup.
pub(crate) struct Watch {
    target: Timestamp,
    previous: (Lsn, Timestamp),
    /// While the clock has not caught up with an earlier commit that precedes the target: that commit.
    set_back_from: Option<(Lsn, Timestamp)>,
    is_backup_dated_before: bool,
    steps_back: Vec<SignedDuration>,
    crossings: Vec<Crossing>,
}

impl Watch {
    /// `end` is the backup's last record, and `time` the backup's.
    pub(crate) fn new(target: Timestamp, end: Lsn, time: Timestamp) -> Self {
        Self {
            target,
            previous: (end, time),
            set_back_from: None,
            is_backup_dated_before: time <= target,
            steps_back: Vec::new(),
            crossings: Vec::new(),
        }
    }

    fn cross(&mut self, until: Timestamp) {
        let (last, time) = self.previous;
        let last_trusted = self.set_back_from.map(|(lsn, _)| lsn);
        if self.crossings.len() < MAX_JUMPS {
            self.crossings.push(Crossing { last, width: until.duration_since(time), last_trusted });
        }
    }

    pub(crate) fn see(&mut self, lsn: Lsn, time: Timestamp) {
        let before = self.previous.1;
        let step_back = before.duration_since(time);
        if step_back > TOLERANCE {
            if self.steps_back.len() < MAX_JUMPS {
                self.steps_back.push(step_back);
            }
            if before <= self.target {
                self.set_back_from.get_or_insert(self.previous);
            }
            self.previous = (lsn, time);
            return;
        }
        if before <= self.target && self.target < time {
            self.cross(time);
        }
        self.set_back_from.take_if(|(_, from)| *from <= time);
        self.previous = (lsn, time.max(before));
    }

    /// A leap over the target that is about as long as a step back is the clock's error, and not time that passed.
    fn is_real(&self, crossing: &Crossing, archived: Option<Timestamp>) -> bool {
        let is_last = crossing.last == self.previous.0;
        if is_last && let Some((_, from)) = self.set_back_from {
            // The clock has not caught up, so the commits since may be later than the target by as much as it went back.
            // The archive's date settles that, unless its clock went back too.
            let was_archived_by_then = archived.is_some_and(|time| (from..=self.target).contains(&time));
            return was_archived_by_then
                || self.steps_back.iter().all(|step| crossing.width > step.saturating_mul(2));
        }
        !self.steps_back.iter().any(|step| (*step..=step.saturating_mul(2)).contains(&crossing.width))
    }

    /// `archived` is when the last commit had reached the catalog.
    pub(crate) fn conclude(mut self, archived: Option<Timestamp>) -> Place {
        if self.previous.1 <= self.target {
            self.cross(self.target);
        }
        let real: Vec<&Crossing> =
            self.crossings.iter().filter(|crossing| self.is_real(crossing, archived)).collect();
        match (&self.crossings[..], &real[..]) {
            ([], _) => Place::Nowhere,
            (_, [only]) => Place::After(only.last),
            (_, []) if !self.is_backup_dated_before => Place::Nowhere,
            ([only], _) => Place::BeforeMisdated(only.last_trusted.unwrap_or(only.last)),
            (all, _) => Place::Several(all.iter().map(|crossing| crossing.last).collect()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first time is the backup's, and each commit's position is its place in the list.
    fn place(times: &[i64], target: i64) -> Place {
        place_if_archived(times, target, None)
    }

    fn place_if_archived(times: &[i64], target: i64, archived: Option<i64>) -> Place {
        let time = |minutes: i64| Timestamp::from_second(minutes * 60).unwrap();
        let mut watch = Watch::new(time(target), Lsn(0), time(times[0]));
        for (position, minutes) in (0..).zip(times).skip(1) {
            watch.see(Lsn(position), time(*minutes));
        }
        watch.conclude(archived.map(time))
    }

    #[test]
    fn commits_of_a_wrong_clock_do_not_hide_the_later_ones() {
        for wrong in [9000, -9000] {
            let times = [10, 20, wrong, wrong + 1, 40, 50];
            assert_eq!(place(&times, 15), Place::After(Lsn(0)));
            assert_eq!(place(&times, 30), Place::BeforeMisdated(Lsn(1)));
            assert_eq!(place(&times, 45), Place::After(Lsn(4)));
            assert_eq!(place(&times, 55), Place::After(Lsn(5)));
        }
    }

    #[test]
    fn commits_of_a_clock_that_is_still_behind_precede_only_what_their_archiving_does() {
        let times = [10, 20, -9000, -8990];
        for archived in [None, Some(40), Some(-8989)] {
            assert_eq!(place_if_archived(&times, 21, archived), Place::BeforeMisdated(Lsn(1)));
        }
        assert_eq!(place_if_archived(&times, 41, Some(40)), Place::After(Lsn(3)));
    }

    #[test]
    fn a_time_that_the_clock_showed_twice_is_not_guessed() {
        assert_eq!(place(&[10, 50, 60, 70, 55, 65], 58), Place::Several(vec![Lsn(1), Lsn(4)]));
    }

    #[test]
    fn a_backup_from_the_future_precedes_what_the_commits_after_it_precede() {
        assert_eq!(place(&[9000, 20, 30], 25), Place::After(Lsn(1)));
        assert_eq!(place(&[9000, 20, 30], 15), Place::Nowhere);
    }
}
