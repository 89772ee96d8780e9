//! The commands that change what a catalog holds.

use std::path::Path;
use std::time::Duration;

use clap::{ArgGroup, Args};
use pgthaw_catalog::{BackupId, Depth, InstanceName, Status};
use pgthaw_engine::maintain::{Chores, Maintenance, MergeOptions, Span};
use pgthaw_engine::restore::WAL_LEASE_MARKER;
use pgthaw_engine::{IoContext, Monitor, validate};

use crate::args::{
    CatalogArgs, ClusterArgs, InstanceArgs, PinArgs, PolicyArgs, ThreadArgs, UnusedWorkArgs, Use, WorkArgs,
    WriterArgs,
};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values::{self, Note};
use crate::{logging, progress};

#[derive(Args)]
struct MergingArgs {
    /// Do not read a merged backup back before its originals are deleted
    #[arg(long)]
    no_validate: bool,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    work: WorkArgs,
    #[command(flatten)]
    writer: WriterArgs,
}

impl MergingArgs {
    fn options(&self) -> MergeOptions {
        MergeOptions {
            validate: (!self.no_validate).then(|| self.work.validation()),
            threads: self.work.threads(),
            writer: self.writer.options(),
            ..MergeOptions::default()
        }
    }
}

fn hours(text: &str) -> Result<Duration, String> {
    values::duration(text, Duration::from_secs(3600))
}

/// Merge an incremental with its ancestors, or a FULL backup with its first child, into a new backup
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw merge -B /srv/backups --instance main -i friday -t week-12")]
pub struct Merge {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The newest backup to merge; with --merge-interval, the oldest
    #[arg(short = 'i', long, value_name = "ID", required_unless_present_all = ["merge_from_id", "merge_interval"])]
    backup_id: Option<BackupId>,
    /// The oldest backup to merge [default: the chain's FULL]
    #[arg(long, value_name = "ID")]
    merge_from_id: Option<BackupId>,
    /// Merge the backups that began within this time of the oldest; hours unless a unit is given
    #[arg(long, value_name = "DURATION", value_parser = hours)]
    merge_interval: Option<Duration>,
    /// The new backup's id [default: the time]
    #[arg(short = 't', long, value_name = "ID")]
    target_backup_id: Option<BackupId>,
    /// Do not delete the originals
    #[arg(long)]
    keep_backups: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    merging: MergingArgs,
}

impl Merge {
    pub fn run(self) -> Result<()> {
        let span = match (self.merge_from_id, self.backup_id, self.merge_interval) {
            (None, Some(id), None) => Span::Chain(id),
            (Some(first), Some(last), None) => Span::Between(first, last),
            (Some(first), None, Some(time)) | (None, Some(first), Some(time)) => Span::Within(first, time),
            _ => return Err(Error::usage("--merge-interval goes with either -i or --merge-from-id")),
        };
        let mut options = self.merging.options();
        options.id = self.target_backup_id;
        options.keep_originals = self.keep_backups;
        let instance = self.instance.open()?;
        self.cluster.check(&instance)?;
        let monitor = self.merging.work.monitor()?;
        Ok(Maintenance::begin(&instance, self.merging.dry_run, &monitor)?.merge(&span, &options)?)
    }
}

#[derive(Args)]
struct ChoreArgs {
    /// Delete the backups that the policy does not keep
    #[arg(long)]
    delete_expired: bool,
    /// Merge the backups that stay only for an incremental's sake into that incremental
    #[arg(long)]
    merge_expired: bool,
    /// Delete the WAL that no backup needs
    #[arg(long)]
    delete_wal: bool,
    #[command(flatten)]
    merging: MergingArgs,
    #[command(flatten)]
    policy: PolicyArgs,
}

impl ChoreArgs {
    fn is_any(&self) -> bool {
        self.delete_expired || self.merge_expired || self.delete_wal
    }

    fn chores(&self, merging: MergeOptions) -> Chores {
        Chores {
            delete_expired: self.delete_expired,
            merge_expired: self.merge_expired.then_some(merging),
            delete_wal: self.delete_wal,
        }
    }
}

/// Apply the retention policy; a pin goes to each backup that is merged
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw retention -B /srv/backups --instance main --retention-window=14 --delete-expired --delete-wal")]
pub struct Retention {
    #[command(flatten)]
    instance: InstanceArgs,
    #[command(flatten)]
    chores: ChoreArgs,
    #[command(flatten)]
    pin: PinArgs,
}

impl Retention {
    pub fn run(self) -> Result<()> {
        let ChoreArgs { merging, policy, merge_expired, .. } = &self.chores;
        if self.pin.pin().is_some() && !merge_expired {
            let why = "--ttl and --expire-time pin merged backups, and so need --merge-expired";
            return Err(Error::usage(why));
        }
        if !self.chores.is_any() && !merging.dry_run {
            let why = "nothing was asked for\nhint: give --delete-expired, --merge-expired, --delete-wal or --dry-run";
            return Err(Error::usage(why));
        }
        let instance = self.instance.open()?;
        let chores = self.chores.chores(MergeOptions { pin: self.pin.pin(), ..merging.options() });
        let policy = policy.resolve(&Config::of(&instance)?)?;
        let monitor = merging.work.monitor()?;
        let maintenance = Maintenance::begin(&instance, merging.dry_run, &monitor)?;
        Ok(maintenance.retain(&policy, &chores, jiff::Timestamp::now())?)
    }
}

/// Delete a backup and all that depend on it
#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true).args(["backup_id", "status", "delete_expired", "merge_expired", "delete_wal"]))]
#[command(after_help = "Example:
  pgthaw delete -B /srv/backups --instance main --status=ERROR")]
pub struct Delete {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The backup
    #[arg(short = 'i', long, value_name = "ID", conflicts_with = "status")]
    backup_id: Option<BackupId>,
    /// Every backup with this status
    #[arg(long, value_name = "STATUS")]
    status: Option<Status>,
    #[command(flatten)]
    chores: ChoreArgs,
}

impl Delete {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let ChoreArgs { merging, policy, .. } = &self.chores;
        let policy = if self.chores.is_any() { Some(policy.resolve(&Config::of(&instance)?)?) } else { None };
        let monitor = merging.work.monitor()?;
        let maintenance = Maintenance::begin(&instance, merging.dry_run, &monitor)?;
        if let Some(id) = &self.backup_id {
            maintenance.delete(id)?;
        }
        if let Some(status) = self.status {
            maintenance.delete_with_status(status)?;
        }
        if let Some(policy) = &policy {
            maintenance.retain(policy, &self.chores.chores(merging.options()), jiff::Timestamp::now())?;
        }
        Ok(())
    }
}

/// Delete an instance with all its backups and WAL
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw del-instance -B /srv/backups --instance old")]
pub struct DelInstance {
    #[command(flatten)]
    catalog: CatalogArgs,
    /// The instance
    #[arg(long, value_name = "NAME")]
    instance: InstanceName,
    /// Say what would be done, and change nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    work: UnusedWorkArgs,
}

impl DelInstance {
    pub fn run(self) -> Result<()> {
        let instance = self.catalog.open(Use::Work)?.instance(Some(&self.instance))?;
        logging::follow(&instance);
        self.cluster.check(&instance)?;
        Ok(Maintenance::begin(&instance, self.dry_run, &progress::monitor(false)?)?.delete_instance()?)
    }
}

/// Pin a backup, or change its note
#[derive(Args)]
#[command(group = ArgGroup::new("what").required(true).multiple(true).args(["note", "ttl", "expire_time"]))]
#[command(after_help = "Example:
  pgthaw set-backup -B /srv/backups --instance main -i friday --ttl=30d --note 'before the upgrade'")]
pub struct SetBackup {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The backup
    #[arg(short = 'i', long, value_name = "ID")]
    backup_id: BackupId,
    /// A line of text to keep with it; "none" removes the note
    #[arg(long, value_name = "TEXT")]
    note: Option<Note>,
    /// Make every check, and write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    cluster: ClusterArgs,
    #[command(flatten)]
    work: UnusedWorkArgs,
    #[command(flatten)]
    pin: PinArgs,
}

impl SetBackup {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        self.cluster.check(&instance)?;
        let monitor = Monitor::default();
        let maintenance = Maintenance::begin(&instance, self.dry_run, &monitor)?;
        Ok(maintenance.mark(&self.backup_id, self.pin.pin(), self.note.map(|note| note.0))?)
    }
}

/// Rebuild a backup's damaged file maps from its frames
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw file-map -B /srv/backups --instance main -i friday")]
pub struct FileMap {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The backup; its ancestors are mended too
    #[arg(short = 'i', long, value_name = "ID")]
    backup_id: BackupId,
    #[command(flatten)]
    threads: ThreadArgs,
    /// Report progress in lines, not as a bar
    #[arg(long)]
    progress: bool,
}

impl FileMap {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let monitor = progress::monitor(self.progress)?;
        let options = validate::Options { depth: Depth::Records, threads: self.threads.count };
        Ok(Maintenance::begin(&instance, false, &monitor)?.rebuild_maps(&self.backup_id, options)?)
    }
}

/// Remove the lease of a clone or process that is gone for good, so that its backup can be deleted
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw release -B /srv/backups --instance main 5f1c9e0a7b3d2c48")]
pub struct Release {
    #[command(flatten)]
    instance: InstanceArgs,
    /// The lease, as `show` names it
    #[arg(required_unless_present = "of_recovery")]
    lease: Option<String>,
    /// The lease of the restored server in the current directory; its recovery runs this
    #[arg(long, conflicts_with = "lease")]
    of_recovery: bool,
}

impl Release {
    pub fn run(self) -> Result<()> {
        let instance = self.instance.open()?;
        let Some(lease) = self.lease else {
            let marker = Path::new(WAL_LEASE_MARKER);
            instance.release(&std::fs::read_to_string(marker).doing("read", marker)?)?;
            return Ok(());
        };
        if !instance.release(&lease)? {
            let why = format!("there is no lease {lease:?}\nhint: `pgthaw show` lists the leases");
            return Err(Error::Failed(why));
        }
        tracing::info!("Lease {lease} is released");
        Ok(())
    }
}
