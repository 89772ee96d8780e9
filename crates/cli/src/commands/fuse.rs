use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering;
use std::sync::mpsc;

use clap::Args;
use pgthaw_clone::{self as clone, ConfigMode, ImageOptions, Mount, Origin};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::Purpose;
use serde_json::{Value, json};
use signal_hook::iterator::Signals;

use crate::args::{ISOLATE_VARIABLE, ImageArgs, MountSelectArgs, ProgressArgs, TargetArgs, switch};
use crate::detach::{self, Background, Side};
use crate::error::Result;
use crate::output::{self, Format};
use crate::progress;
use crate::signals::{STOP_WAITING, set_on_stop, signal_error, stop_signals};

const MOUNTING: [&str; 7] =
    ["backup_id", "image", "recovery", "detach", "persist", "keep_config", "progress"];

/// Mount a backup, by default the newest, as a writable data directory
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw fuse -B /srv/backups --instance main --mnt-path mnt --detach
  pg_ctl -D mnt -o '-p 5544' -w start
  pg_ctl -D mnt stop && pgthaw fuse --unmount --mnt-path mnt")]
pub struct Fuse {
    #[command(flatten)]
    select: MountSelectArgs,
    /// Where to mount: an empty or new directory
    #[arg(long, value_name = "DIRECTORY")]
    mnt_path: PathBuf,
    /// Keep the changes in --cache-dir, where the next mount finds them; whatever was synced survives a crash
    #[arg(long, requires = "cache_dir")]
    persist: bool,
    /// Return once mounted, and go on in the background
    #[arg(long)]
    detach: bool,
    /// Leave the source's configuration as it is. The copy may then archive, replicate and write files as the source does
    #[arg(long)]
    keep_config: bool,
    /// Unmount, or clear a mount whose process has died
    #[arg(long, conflicts_with_all = MOUNTING, conflicts_with = "status")]
    unmount: bool,
    /// Mount a CORRUPT or ORPHAN backup too; only its damaged pages fail. With --unmount: stop the server, and cut off other users of the mount
    #[arg(long, conflicts_with = "status")]
    force: bool,
    /// Print what a mount has read, cached and changed
    #[arg(long, conflicts_with_all = MOUNTING)]
    status: bool,
    /// With --status: how to print it
    #[arg(long, value_enum, ignore_case = true, requires = "status", conflicts_with_all = MOUNTING, conflicts_with = "unmount")]
    format: Option<Format>,
    #[command(flatten)]
    progress: ProgressArgs,
    #[command(flatten)]
    image: ImageArgs,
    #[command(flatten)]
    target: TargetArgs,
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
        if !self.detach {
            return self.mount(None);
        }
        match detach::fork()? {
            Side::Background(background) => self.mount(Some(background)),
            Side::Caller => Ok(()),
        }
    }

    fn mount(self, background: Option<Background>) -> Result<()> {
        let config = if self.keep_config { ConfigMode::Keep } else { ConfigMode::Safe };
        let options = ImageOptions { persist: self.persist, ..self.image.options(config)? };
        if options.owner.uid.is_root() {
            tracing::warn!(
                "the mount belongs to root, as whom PostgreSQL does not run; --owner names another user"
            );
        }
        let request = self.target.request(Purpose::Mount)?;
        let selection = self.select.selection()?.forced(self.force);
        let origin = Origin::find(&selection, &request, &options, &Monitor::default())?;
        let signals = Signals::new(stop_signals()).map_err(signal_error)?;
        set_on_stop(&STOP_WAITING)?;
        let mount = Mount::new(&origin, &self.mnt_path, &options)?;
        let info = origin.info();
        let path = mount.place().path.display();
        tracing::info!("Backup {} (PostgreSQL {}) is mounted at {path}", info.id, info.cluster.major);
        origin.warn_of_surprises();
        if std::env::var(ISOLATE_VARIABLE).is_ok_and(|value| switch(&value) != Ok(false)) {
            tracing::warn!(
                "{ISOLATE_VARIABLE} cannot seal a server that you start yourself; `run` and `clone` do"
            );
        }
        if !options.settings.iter().any(|setting| setting.name == "port") {
            tracing::info!(
                "The copy is set to the source's port. Start it on another one: pg_ctl -D {} -o '-p 5544' start",
                self.mnt_path.display()
            );
        }
        let _log = background.map(|background| background.ready(&options.cache_directory)).transpose()?;
        let watched = Monitor { progress: progress::display(self.progress.progress), ..Monitor::default() };
        let _watch = mount.watch_replay(&origin, &watched);
        serve(mount, signals)
    }
}

/// Serves until the mount is unmounted, or a signal asks for that.
fn serve(mount: Mount, mut signals: Signals) -> Result<()> {
    let place = mount.place().clone();
    let fs = mount.filesystem().clone();
    let waiting = signals.handle();
    let (done, outcome) = mpsc::channel();
    std::thread::spawn(move || {
        let _ = done.send(mount.serve());
        waiting.close();
    });
    let ended =
        if signals.forever().next().is_none() { outcome.recv().unwrap_or(Ok(())) } else { place.withdraw() };
    // `--unmount` waits for this process, and a lease that cannot be given up runs out.
    STOP_WAITING.store(true, Ordering::Relaxed);
    Ok(fs.flush().map_err(clone::Error::from).and(ended)?)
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
