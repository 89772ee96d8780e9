//! An instance's backups at one moment, and how they descend from each other.

use std::collections::HashMap;

use jiff::Timestamp;

use crate::age;
use crate::{BackupId, Claim, Control, Dated, Error, LeaseRecord, Result, StateId};

pub struct Listing {
    /// Those of servers come first, then the rolled ones and the snapshots.
    backups: Vec<Control>,
    of_servers: usize,
    /// The positions of those that were finished, the oldest data first.
    by_age: Vec<usize>,
    unreadable: Vec<(BackupId, Error)>,
    /// For each state, the backup that children should build on.
    by_state: HashMap<StateId, usize>,
}

impl Listing {
    pub fn new(mut backups: Vec<Control>, unreadable: Vec<(BackupId, Error)>) -> Self {
        let mut derived: Vec<Control> =
            backups.extract_if(.., |backup| !backup.info.kind.is_server()).collect();
        derived.sort_by_key(|backup| backup.info.start_time);
        backups.sort_by(|a, b| age::turn(&a.info).cmp(&age::turn(&b.info)));
        let by_age = age::order(&backups, Timestamp::now());
        let of_servers = backups.len();
        backups.extend(derived);
        let mut worst_first: Vec<usize> = (0..backups.len()).collect();
        worst_first.sort_by_key(|index| {
            let backup @ Control { status, merged_at, info, .. } = &backups[*index];
            let is_full = info.parent_state.is_none();
            (status.is_usable(), backup.has_sound_pages(), status.is_committed(), is_full, *merged_at)
        });
        let by_state = worst_first.into_iter().map(|index| (backups[index].info.state, index)).collect();
        Self { backups, of_servers, by_age, unreadable, by_state }
    }

    /// Those that were taken from a server, in the order in which they were begun. Only these have an age, and only these
    /// are chosen without being named.
    pub fn backups(&self) -> &[Control] {
        &self.backups[..self.of_servers]
    }

    /// The rolled backups and the snapshots, in the same order.
    pub fn derived(&self) -> &[Control] {
        &self.backups[self.of_servers..]
    }

    /// Both together, each derived one before the first server's backup that was begun after it.
    pub fn in_order(&self) -> Vec<&Control> {
        let mut derived = self.derived().iter().peekable();
        let mut all = Vec::new();
        for backup in self.backups() {
            while let Some(earlier) = derived.next_if(|next| next.info.start_time < backup.info.start_time) {
                all.push(earlier);
            }
            all.push(backup);
        }
        all.extend(derived);
        all
    }

    pub fn all(&self) -> &[Control] {
        &self.backups
    }

    /// Backups whose control record could not be read, and why.
    pub fn unreadable(&self) -> &[(BackupId, Error)] {
        &self.unreadable
    }

    fn check_readable(&self, id: &BackupId) -> Result<()> {
        let Some((_, error)) = self.unreadable.iter().find(|(unreadable, _)| unreadable == id) else {
            return Ok(());
        };
        if let Error::Storage(failure @ pgthaw_storage::Error::Failed { .. }) = error {
            return Err(Error::UnreadableControl { id: id.clone(), source: failure.duplicate() });
        }
        let mut message = format!("cannot read the control record of backup {id}: {error}");
        if let Error::Damaged { .. } = error {
            message += &format!("\nhint: `pgthaw file-map -i {id}` rebuilds it from the backup's file");
        }
        Err(Error::Invalid(message))
    }

    pub fn get(&self, id: &BackupId) -> Result<&Control> {
        self.check_readable(id)?;
        let found = self.backups.iter().find(|backup| backup.info.id == *id);
        found.ok_or_else(|| Error::NoSuchBackup(id.clone()))
    }

    pub fn parent(&self, backup: &Control) -> Option<&Control> {
        self.with_state(backup.info.parent_state?)
    }

    /// The best backup that has this image.
    pub fn with_state(&self, state: StateId) -> Option<&Control> {
        self.by_state.get(&state).map(|index| &self.backups[*index])
    }

    /// Whether it is the one that [`Listing::with_state`] gives for its image.
    pub fn is_best(&self, backup: &Control) -> bool {
        self.with_state(backup.info.state).is_some_and(|best| best.info.id == backup.info.id)
    }

    /// The backup and as many of its ancestors as are present, nearest first.
    pub fn ancestry<'a>(&'a self, backup: &'a Control) -> impl Iterator<Item = &'a Control> {
        // The bound ends a cycle, which only forged records could make.
        std::iter::successors(Some(backup), |child| self.parent(child)).take(self.backups.len().max(1))
    }

    /// The backup and its ancestors down to a FULL, whatever their status.
    pub fn lineage<'a>(&'a self, backup: &'a Control) -> Result<Vec<&'a Control>> {
        let lineage: Vec<&Control> = self.ancestry(backup).collect();
        let oldest = &lineage.last().unwrap_or(&backup).info;
        if oldest.parent_state.is_none() {
            return Ok(lineage);
        }
        if let Some(parent) = &oldest.parent_id {
            self.check_readable(parent)?;
        }
        Err(Error::missing_parent(oldest))
    }

    /// The same, provided that the backup may be restored. That needs none of its ancestors' WAL.
    pub fn usable_lineage<'a>(&'a self, backup: &'a Control) -> Result<Vec<&'a Control>> {
        let is_damaged = |member: &&Control| !member.has_sound_pages();
        let bad =
            if backup.status.is_usable() { self.ancestry(backup).find(is_damaged) } else { Some(backup) };
        match bad {
            Some(bad) => Err(Error::Unusable { id: bad.info.id.clone(), status: bad.status }),
            None => self.lineage(backup),
        }
    }

    /// The backups that a lease protects.
    pub fn covered_by<'a>(&'a self, lease: &'a LeaseRecord) -> Vec<&'a BackupId> {
        match &lease.claim {
            Claim::Backups(ids) => ids.iter().collect(),
            Claim::Overlay { state, .. } => match self.with_state(*state) {
                Some(top) => self.ancestry(top).map(|backup| &backup.info.id).collect(),
                None => Vec::new(),
            },
            Claim::Wal { .. } | Claim::Maintenance | Claim::Rolling | Claim::Records => Vec::new(),
        }
    }

    /// The backups that were finished, whatever has become of them, the newest data first.
    pub fn finished(&self) -> impl Iterator<Item = &Control> {
        self.by_age.iter().rev().map(|index| &self.backups[*index])
    }

    /// The same, each with the time of its data.
    pub fn dated(&self, now: Timestamp) -> Vec<Dated<'_>> {
        let mut dated = age::dates(self.by_age.iter().map(|index| &self.backups[*index]).collect(), now);
        dated.reverse();
        dated
    }

    /// The backups that can be restored, the newest data first.
    pub fn usable(&self) -> impl Iterator<Item = &Control> {
        self.finished().filter(|backup| self.is_usable(backup))
    }

    pub fn is_usable(&self, backup: &Control) -> bool {
        self.usable_lineage(backup).is_ok()
    }

    /// The number of the backup that is begun next.
    pub fn next_sequence(&self) -> u64 {
        self.backups().last().map_or(0, |last| last.info.sequence).saturating_add(1)
    }
}
