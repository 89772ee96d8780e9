//! Checking stored backups, and recording the verdict in the catalog.

use std::collections::HashMap;

use jiff::Timestamp;
use pgthaw_catalog::{
    self as catalog, BackupId, Chain, Control, Depth, Entry, Image, Instance, Listing, Scope, Status,
};
use pgthaw_pgformat::{TimelineHistory, paths};

use crate::history::continuity::diverged_backups;
use crate::recovery::walk::{WalPath, control_of};
use crate::recovery::{self, BackupWal, Plan, Request, backup_wal};
use crate::select::Selection;
use crate::{Error, Monitor, Result};

#[derive(Clone, Copy, Debug)]
pub struct Options {
    pub depth: Depth,
    pub threads: usize,
}

/// Verifies the newest backup of a chain.
pub fn check_top(chain: &Chain, options: Options, monitor: &Monitor) -> catalog::Result<()> {
    let progress = monitor.for_catalog();
    monitor.task(&format!("Validating {}", chain.info().id), chain.layers()[0].stored_bytes(), || {
        chain.verify_top(Scope::Whole, options.depth, options.threads, &progress)
    })
}

/// Verifies what a child needs of the newest backup of a chain.
pub(crate) fn check_as_parent(chain: &Chain, options: Options, monitor: &Monitor) -> catalog::Result<()> {
    let progress = monitor.for_catalog();
    monitor.task(&format!("Validating {}", chain.info().id), chain.layers()[0].stored_bytes(), || {
        chain.verify_top(Scope::AsParent, options.depth, options.threads, &progress)
    })
}

/// What is wrong with a backup.
pub(crate) struct Damage {
    pub(crate) error: catalog::Error,
    /// All that a child needs of it is sound.
    pub(crate) is_only_wal: bool,
}

impl Damage {
    pub(crate) fn of_file(error: catalog::Error) -> Self {
        Self { error, is_only_wal: false }
    }

    pub(crate) fn of_wal(id: &BackupId, what: String) -> Self {
        Self { error: catalog::Error::Damaged { object: format!("backup {id}"), what }, is_only_wal: true }
    }

    pub(crate) fn verdict(&self) -> Verdict {
        if self.is_only_wal { Verdict::LacksWal } else { Verdict::Corrupt }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Verdict {
    Valid,
    LacksWal,
    Corrupt,
    Orphan,
}

impl Verdict {
    fn status(self) -> Status {
        match self {
            Verdict::Valid => Status::Ok,
            Verdict::LacksWal | Verdict::Corrupt => Status::Corrupt,
            Verdict::Orphan => Status::Orphan,
        }
    }

    pub(crate) fn apply(self, control: &mut Control) {
        if self != Verdict::Orphan {
            control.validated_at = Some(Timestamp::now());
        }
        if (control.status, self) != (Status::Merged, Verdict::Valid) {
            control.status = self.status();
        }
        control.lacks_only_wal = self == Verdict::LacksWal;
    }
}

/// Verifies `lineage[0]`, and returns the damage if there is any. A store that fails is an error instead:
/// that says nothing about the backup.
pub(crate) fn find_damage(
    instance: &Instance,
    lineage: &[&Control],
    options: Options,
    monitor: &Monitor,
) -> Result<Option<Damage>> {
    let chain = match instance.open_chain(lineage) {
        Err(damage @ catalog::Error::Damaged { .. }) => return Ok(Some(Damage::of_file(damage))),
        other => other?,
    };
    match check_top(&chain, options, monitor) {
        Err(error @ catalog::Error::Damaged { .. }) => {
            // Damage that neither part has alone lies between the records, and is taken to be anywhere.
            let is_only_wal = chain.info().stream
                && damage_to_streamed_wal(&chain, monitor)?.is_some()
                && is_sound(check_as_parent(&chain, options, monitor))?;
            Ok(Some(Damage { error, is_only_wal }))
        }
        Err(error) => Err(error.into()),
        Ok(()) if chain.info().stream => Ok(None),
        Ok(()) => damage_to_archived_wal(instance, &chain, monitor),
    }
}

fn is_sound(checked: catalog::Result<()>) -> Result<bool> {
    match checked {
        Err(catalog::Error::Damaged { .. }) => Ok(false),
        other => Ok(other.map(|()| true)?),
    }
}

/// Reads a STREAM backup's own WAL.
pub(crate) fn damage_to_streamed_wal(chain: &Chain, monitor: &Monitor) -> Result<Option<Damage>> {
    let is_wal = |(_, entry): &(_, &Entry)| paths::split(&entry.path).0 == paths::WAL_DIRECTORY.as_bytes();
    let mut buffer = vec![0; 1 << 20];
    for (file, entry) in chain.files().filter(is_wal) {
        let mut read = chain.page_hashes(file).map(drop);
        for offset in (0..entry.len).step_by(buffer.len()) {
            monitor.check()?;
            read = read.and_then(|()| chain.read_at(file, offset, &mut buffer).map(drop));
        }
        match read {
            Err(error @ catalog::Error::Damaged { .. }) => {
                return Ok(Some(Damage { error, is_only_wal: true }));
            }
            other => other?,
        }
    }
    Ok(None)
}

/// Reads an ARCHIVE backup's own WAL.
pub(crate) fn damage_to_archived_wal(
    instance: &Instance,
    chain: &Chain,
    monitor: &Monitor,
) -> Result<Option<Damage>> {
    let info = chain.info();
    let (history, archive) = (TimelineHistory::root(info.timeline), instance.archive());
    Ok(match backup_wal(&WalPath::archived(info, &history, &archive), &control_of(chain)?, monitor)? {
        BackupWal::Whole(_) => None,
        BackupWal::Lacking(what) | BackupWal::Foreign(what) => Some(Damage::of_wal(&info.id, what)),
    })
}

/// `seen` is the record from before the backup was looked at. A catalog that cannot be written to can still be
/// validated.
pub(crate) fn record(instance: &Instance, seen: &Control, verdict: Verdict) {
    let id = &seen.info.id;
    let saved = instance.update(id, |control| {
        // Another process has looked meanwhile, and may have read what this one did not.
        let is_newly_damaged = !control.status.is_usable()
            && (control.status, control.validated_at) != (seen.status, seen.validated_at);
        if control.status.is_committed() && (!is_newly_damaged || verdict == Verdict::Corrupt) {
            verdict.apply(control);
        }
        Ok::<_, catalog::Error>(())
    });
    if let Err(error) = saved {
        tracing::warn!("cannot record that backup {id} is {}: {error}", verdict.status());
    }
}

struct Run<'a> {
    instance: &'a Instance,
    listing: &'a Listing,
    /// The one backup that was asked about.
    named: Option<&'a BackupId>,
    verdicts: HashMap<&'a BackupId, Verdict>,
}

impl<'a> Run<'a> {
    fn conclude(&mut self, backup: &'a Control, verdict: Verdict) {
        if self.verdicts.insert(&backup.info.id, verdict).is_none() {
            record(self.instance, backup, verdict);
        }
    }

    /// Every backup that builds on `broken`, itself included, and has no verdict yet, is an orphan.
    fn orphan_descendants(&mut self, broken: &Control) {
        let listing = self.listing;
        for backup in listing.backups().iter().filter(|backup| backup.status.is_committed()) {
            let id = &backup.info.id;
            if !self.verdicts.contains_key(id)
                && listing.ancestry(backup).any(|ancestor| ancestor.info.id == broken.info.id)
            {
                tracing::warn!("Backup {id} is an orphan: its chain is broken at backup {}", broken.info.id);
                self.conclude(backup, Verdict::Orphan);
            }
        }
    }

    fn validate(&mut self, backup: &'a Control, options: Options, monitor: &Monitor) -> Result<()> {
        let lineage: Vec<&Control> = self.listing.ancestry(backup).collect();
        for (depth, member) in lineage.iter().enumerate().rev() {
            let id = &member.info.id;
            if self.verdicts.contains_key(id) {
                continue;
            }
            let complete = self.listing.lineage(member).and_then(|_| match member.status.is_committed() {
                true => Ok(()),
                false => Err(catalog::Error::Unusable { id: id.clone(), status: member.status }),
            });
            if let Err(error) = complete {
                tracing::error!("{error}");
                self.orphan_descendants(member);
                break;
            }
            match find_damage(self.instance, &lineage[depth..], options, monitor)? {
                None => {
                    tracing::info!("Backup {id} is valid");
                    self.conclude(member, Verdict::Valid);
                }
                Some(damage) => {
                    if damage.is_only_wal && self.named.is_some_and(|named| named != id) {
                        tracing::warn!("{}; backup {} does not need that WAL", damage.error, backup.info.id);
                    } else {
                        tracing::error!("{}", damage.error);
                    }
                    self.conclude(member, damage.verdict());
                    if !damage.is_only_wal {
                        self.orphan_descendants(member);
                    }
                }
            }
        }
        Ok(())
    }
}

/// Such a backup is sound, but gives no point after its own end.
fn warn_of_diverged(
    instance: &Instance,
    listing: &Listing,
    only: Option<&BackupId>,
    monitor: &Monitor,
) -> Result<()> {
    let archive = instance.archive();
    if !archive.is_present()? {
        return Ok(());
    }
    let diverged = diverged_backups(instance, listing, &archive.index()?, monitor)?;
    for id in listing.backups().iter().map(|backup| &backup.info.id).filter(|id| diverged.contains(id)) {
        if only.is_none_or(|only| only == id) {
            tracing::warn!(
                "the WAL of backup {id} differs from the archive's, so it recovers only to its own end"
            );
        }
    }
    Ok(())
}

/// Finds out whether a backup or one of its ancestors is to blame for a failure, and records that as far as it can.
/// The failure itself proves nothing against any one of them, so all are read again.
pub fn record_blame(instance: &Instance, id: &BackupId, threads: usize, monitor: &Monitor) {
    if let Err(error) = validate(instance, Some(id), Options { depth: Depth::Pages, threads }, monitor) {
        tracing::debug!("{error}");
    }
}

/// The same, if `error` is damage. Unless that is recorded, retention may keep this backup in place of a good one.
pub(crate) fn record_damage(
    error: &Error,
    instance: &Instance,
    id: &BackupId,
    threads: usize,
    monitor: &Monitor,
) {
    if matches!(error, Error::Catalog(catalog::Error::Damaged { .. })) {
        tracing::info!("Damage was found, so the chain of backup {id} is validated");
        record_blame(instance, id, threads, monitor);
    }
}

/// Plans a recovery and has `work` carry it out. Damage that either meets in a backup is recorded.
pub fn recording_damage(
    selection: &Selection,
    request: &Request,
    threads: usize,
    monitor: &Monitor,
    work: impl FnOnce(&Plan) -> Result<()>,
) -> Result<()> {
    let mut last_read = None;
    let outcome = recovery::plan_noting(selection, request, monitor, &mut last_read).and_then(|plan| {
        last_read = Some(plan.image.info().id.clone());
        work(&plan)
    });
    if let (Err(error), Selection::InCatalog { instance, .. }, Some(id)) = (&outcome, selection, &last_read) {
        record_damage(error, instance, id, threads, monitor);
    }
    outcome
}

/// Validates one backup with its ancestors, or all of an instance's. Fails if any is not valid.
pub fn validate(
    instance: &Instance,
    id: Option<&BackupId>,
    options: Options,
    monitor: &Monitor,
) -> Result<()> {
    let listing = instance.list()?;
    let mut run = Run { instance, listing: &listing, named: id, verdicts: HashMap::new() };
    let mut invalid = Vec::new();
    let mut archived = Vec::new();
    match id.map(|id| listing.get(id)).transpose()? {
        Some(backup) if !backup.status.is_committed() => {
            return Err(catalog::Error::Unusable { id: backup.info.id.clone(), status: backup.status }.into());
        }
        Some(backup) => run.validate(backup, options, monitor)?,
        None => {
            for (id, error) in listing.unreadable() {
                tracing::error!("{error}");
                invalid.push(format!("{id} (unreadable)"));
            }
            for backup in listing.backups() {
                if !backup.status.is_committed() {
                    tracing::warn!("Backup {} has status {} and is skipped", backup.info.id, backup.status);
                    continue;
                }
                match run.validate(backup, options, monitor) {
                    Err(Error::Catalog(error)) if error.is_archived() => {
                        tracing::error!("{error}");
                        archived.push(backup.info.id.as_str());
                    }
                    other => other?,
                }
            }
        }
    }
    invalid.extend(listing.backups().iter().filter_map(|backup| {
        let verdict = *run.verdicts.get(&backup.info.id)?;
        // A backup that was named needs none of its ancestors' WAL.
        let is_beside_the_point = verdict == Verdict::LacksWal && id.is_some_and(|id| *id != backup.info.id);
        (verdict != Verdict::Valid && !is_beside_the_point)
            .then(|| format!("{} ({})", backup.info.id, verdict.status()))
    }));
    if invalid.is_empty() && !archived.is_empty() {
        return Err(Error::refused(
            format!("no damage was found, but archived backups could not be read: {}", archived.join(", ")),
            "restore them from their storage class, or name one of the others with -i",
        ));
    }
    if invalid.is_empty() {
        return warn_of_diverged(instance, &listing, id, monitor);
    }
    Err(Error::refused(
        format!("instance {} has backups that are not valid: {}", instance.name(), invalid.join(", ")),
        "take a new FULL backup, or put the damaged files back and validate again",
    ))
}
