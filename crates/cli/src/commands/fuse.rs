use std::path::{Path, PathBuf};
use std::sync::mpsc;

use clap::Args;
use nix::unistd::{Uid, User};
use pgthaw_clone::{self as clone, Mount, MountOptions, Owner, Setting};
use pgthaw_engine::recovery::{self, Purpose};
use pgthaw_engine::{IoContext, Monitor};
use serde_json::{Value, json};
use signal_hook::iterator::Signals;

use crate::args::{Format, SelectArgs, TargetArgs};
use crate::detach;
use crate::error::{Error, Result};
use crate::{output, progress, values};

const MOUNTING: [&str; 9] = [
    "backup_id",
    "cache_swap_size",
    "cache_size",
    "cache_dir",
    "detach",
    "owner",
    "set",
    "keep_config",
    "recovery",
];

/// Mount a backup, by default the newest, as a writable data directory
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw fuse -B /srv/backups --instance main --mnt-path mnt --detach
  pg_ctl -D mnt -o '-p 5544' -w start
  pg_ctl -D mnt stop && pgthaw fuse --unmount --mnt-path mnt")]
pub struct Fuse {
    #[command(flatten)]
    select: SelectArgs,
    /// Where to mount: an empty or new directory
    #[arg(long, value_name = "DIRECTORY")]
    mnt_path: PathBuf,
    /// How much memory holds changed pages before they spill to disk
    #[arg(long, value_name = "MB", default_value = "128", value_parser = values::megabytes)]
    cache_swap_size: u64,
    /// How much memory holds decompressed pages of the backup
    #[arg(long, value_name = "MB", default_value = "128", value_parser = values::megabytes)]
    cache_size: u64,
    /// Where changed pages spill [default: $TMPDIR, or /var/tmp]
    #[arg(long, value_name = "DIRECTORY")]
    cache_dir: Option<PathBuf>,
    /// Return once mounted, and go on in the background
    #[arg(long)]
    detach: bool,
    /// As root, mount for the user who will run the server
    #[arg(long, value_name = "USER", value_parser = owner)]
    owner: Option<Owner>,
    /// Give the server a setting; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<Setting>,
    /// Leave the source's configuration as it is. The copy may then archive, replicate and write files as the source does
    #[arg(long)]
    keep_config: bool,
    /// Unmount, or clear a mount whose process has died
    #[arg(long, conflicts_with_all = MOUNTING, conflicts_with = "status")]
    unmount: bool,
    /// With --unmount: stop the server, and cut off other users of the mount
    #[arg(long, requires = "unmount", conflicts_with_all = MOUNTING, conflicts_with = "status")]
    force: bool,
    /// Print what a mount has read, cached and changed
    #[arg(long, conflicts_with_all = MOUNTING)]
    status: bool,
    /// With --status: how to print it
    #[arg(long, value_enum, ignore_case = true, requires = "status", conflicts_with_all = MOUNTING, conflicts_with = "unmount")]
    format: Option<Format>,
    #[command(flatten)]
    target: TargetArgs,
}

fn owner(text: &str) -> std::result::Result<Owner, &'static str> {
    let by_number = || User::from_uid(Uid::from_raw(text.parse().ok()?)).ok()?;
    let user = User::from_name(text).ok().flatten().or_else(by_number).ok_or("there is no such user")?;
    Ok(Owner { uid: user.uid, gid: user.gid })
}

impl Fuse {
    pub fn run(self) -> Result<()> {
        if self.status {
            return print_status(&self.mnt_path, self.format.unwrap_or_default());
        }
        if self.unmount {
            clone::unmount(&self.mnt_path, self.force)?;
            tracing::info!("Unmounted {}", self.mnt_path.display());
            return Ok(());
        }
        let background = match self.detach.then(detach::fork).transpose()? {
            Some(None) => return Ok(()),
            other => other.flatten(),
        };
        // /tmp is often in memory, which is what spilling is meant to spare.
        let temporary = std::env::var_os("TMPDIR")
            .filter(|path| !path.is_empty())
            .map_or("/var/tmp".into(), PathBuf::from);
        let cache_directory = self.cache_dir.unwrap_or(temporary);
        let options = MountOptions {
            mountpoint: self.mnt_path,
            owner: self.owner.unwrap_or_else(Owner::current),
            cache_bytes: self.cache_size,
            overlay_bytes: self.cache_swap_size,
            cache_directory: std::path::absolute(&cache_directory).doing("resolve", &cache_directory)?,
            keep_config: self.keep_config,
            settings: self.set,
        };
        if options.owner.uid.is_root() {
            tracing::warn!(
                "the mount belongs to root, as whom PostgreSQL does not run; --owner names another user"
            );
        }
        let plan = recovery::plan(
            &self.select.selection()?,
            &self.target.request(Purpose::Mount)?,
            &Monitor::default(),
        )?;
        let signals = Signals::new(progress::stop_signals());
        let signals = signals.map_err(|error| Error::Failed(format!("cannot handle signals: {error}")))?;
        let mount = Mount::new(&plan, &options)?;
        let info = plan.chain.info();
        tracing::info!(
            "Backup {} (PostgreSQL {}) is mounted at {}",
            info.id,
            info.cluster.major,
            mount.place().path.display()
        );
        if !options.settings.iter().any(|setting| setting.name == "port") {
            tracing::info!(
                "Start it on a port of its own, or it takes the source's: pg_ctl -D {} -o '-p 5544' start",
                options.mountpoint.display()
            );
        }
        let _log = background.map(|background| background.ready(&options.cache_directory)).transpose()?;
        serve(mount, signals)
    }
}

/// Serves until the mount is unmounted, or a signal asks for that.
fn serve(mount: Mount, mut signals: Signals) -> Result<()> {
    let (place, waiting) = (mount.place().clone(), signals.handle());
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        let _ = done.send(mount.serve());
        waiting.close();
    });
    if signals.forever().next().is_none() {
        return Ok(outcome.recv().unwrap_or(Ok(()))?);
    }
    Ok(place.withdraw()?)
}

fn print_status(mountpoint: &Path, format: Format) -> Result<()> {
    let (status, server) = clone::status(mountpoint)?;
    let mut fields = json!(status);
    fields["server-pid"] = json!(server);
    if format == Format::Json {
        return output::print_json(&fields);
    }
    let line = |(name, value): (&String, &Value)| match value {
        Value::Null => String::new(),
        Value::String(text) => format!("{name} = {}\n", output::printable(text)),
        number => format!("{name} = {number}\n"),
    };
    output::print(&fields.as_object().into_iter().flatten().map(line).collect::<String>())
}
