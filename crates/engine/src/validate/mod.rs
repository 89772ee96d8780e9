//! Checking stored backups, and recording the verdict in the catalog.

pub(crate) mod lineage;

use jiff::Timestamp;
use pgthaw_catalog::{
    self as catalog, BackupId, Chain, Control, Depth, Entry, Image, Instance, Kind, Listing, Scope, Status,
    WalArchive,
};
use pgthaw_pgformat::{TimelineHistory, paths};

pub(crate) use self::lineage::Verdict;
use self::lineage::{Examiner, Validation};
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
    check(chain, Scope::Whole, options, monitor)
}

fn check(chain: &Chain, scope: Scope, options: Options, monitor: &Monitor) -> catalog::Result<()> {
    monitor.task(&format!("Validating {}", chain.info().id), chain.layers()[0].stored_bytes(), || {
        chain.verify_top(scope, options.depth, options.threads, &monitor.for_catalog())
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

impl Verdict {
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
                && is_sound(check(&chain, Scope::AsParent, options, monitor))?;
            Ok(Some(Damage { error, is_only_wal }))
        }
        Err(error) => Err(error.into()),
        // A rolled backup keeps no WAL from being removed, and is used only where a plan has found that.
        Ok(()) if chain.info().stream || chain.info().kind == Kind::Rolled => Ok(None),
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
    let history = TimelineHistory::root(info.timeline);
    let archive = instance.archive();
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
        Ok(())
    });
    if let Err(error) = saved {
        tracing::warn!("cannot record that backup {id} is {}: {error}", verdict.status());
    }
}

struct InCatalog<'a> {
    instance: &'a Instance,
    listing: &'a Listing,
    /// The one backup that was asked about.
    named: Option<&'a BackupId>,
    options: Options,
    monitor: &'a Monitor,
}

impl Examiner for InCatalog<'_> {
    fn examine(&mut self, id: &BackupId) -> Result<Verdict> {
        let backup = self.listing.get(id)?;
        let lineage = match self.listing.lineage(backup) {
            Ok(lineage) if backup.status.is_committed() => lineage,
            incomplete => {
                let unusable = catalog::Error::Unusable { id: id.clone(), status: backup.status };
                tracing::error!("{}", incomplete.err().unwrap_or(unusable));
                return Ok(Verdict::Orphan);
            }
        };
        let Some(damage) = find_damage(self.instance, &lineage, self.options, self.monitor)? else {
            return Ok(Verdict::Valid);
        };
        match self.named {
            Some(named) if named != id && damage.is_only_wal => {
                tracing::warn!("{}; backup {named} does not need that WAL", damage.error)
            }
            _ => tracing::error!("{}", damage.error),
        }
        Ok(damage.verdict())
    }

    fn record(&mut self, id: &BackupId, verdict: Verdict) -> Result<()> {
        record(self.instance, self.listing.get(id)?, verdict);
        Ok(())
    }

    fn descendants(&self, id: &BackupId) -> Vec<BackupId> {
        let builds_on_it = |backup: &&Control| {
            backup.status.is_committed()
                && self.listing.ancestry(backup).any(|ancestor| ancestor.info.id == *id)
        };
        self.listing.all().iter().filter(builds_on_it).map(|backup| backup.info.id.clone()).collect()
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
    let mut validation =
        Validation::new(InCatalog { instance, listing: &listing, named: id, options, monitor });
    let mut validate =
        |backup| validation.validate(&Vec::from_iter(listing.ancestry(backup).map(|member| &member.info.id)));
    let mut invalid = Vec::new();
    let mut archived = Vec::new();
    match id.map(|id| listing.get(id)).transpose()? {
        Some(backup) if !backup.status.is_committed() => {
            return Err(catalog::Error::Unusable { id: backup.info.id.clone(), status: backup.status }.into());
        }
        Some(backup) => validate(backup)?,
        None => {
            for (id, error) in listing.unreadable() {
                tracing::error!("{error}");
                invalid.push(format!("{id} (unreadable)"));
            }
            for backup in listing.all() {
                if !backup.status.is_committed() {
                    tracing::warn!("Backup {} has status {} and is skipped", backup.info.id, backup.status);
                    continue;
                }
                match validate(backup) {
                    Err(Error::Catalog(error)) if error.is_archived() => {
                        tracing::error!("{error}");
                        archived.push(backup.info.id.as_str());
                    }
                    other => other?,
                }
            }
        }
    }
    for backup in listing.all().iter().map(|backup| &backup.info.id) {
        match validation.verdicts.get(backup) {
            None | Some(Verdict::Valid) => {}
            // A backup that was named needs none of its ancestors' WAL.
            Some(Verdict::LacksWal) if id.is_some_and(|named| named != backup) => {}
            Some(verdict) => invalid.push(format!("{backup} ({})", verdict.status())),
        }
    }
    if invalid.is_empty() && !archived.is_empty() {
        return Err(Error::refused(
            format!("no damage was found, but archived backups could not be read: {}", archived.join(", ")),
            "restore them from their storage class, or name one of the others with -i",
        ));
    }
    if invalid.is_empty() {
        return warn_of_diverged(instance, &listing, id, monitor);
    }
    let is_invalid =
        |id: &BackupId| validation.verdicts.get(id).is_some_and(|verdict| *verdict != Verdict::Valid);
    let rolled =
        listing.derived().iter().filter(|backup| backup.info.id.is_rolled() && is_invalid(&backup.info.id));
    let hint = if rolled.count() == invalid.len() {
        "recoveries pass over them; `pgthaw retention --delete-expired` removes them, and `roll-forward` makes them again"
    } else {
        "take a new FULL backup, or put the damaged files back and validate again"
    };
    Err(Error::refused(
        format!("instance {} has backups that are not valid: {}", instance.name(), invalid.join(", ")),
        hint,
    ))
}
