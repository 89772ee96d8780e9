use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, Subcommand};
use pgthaw_clone::Task;
use pgthaw_clone::clones::{self, CloneDir, Destination, Running, Spec, State};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{Purpose, Request};
use pgthaw_engine::select::Selection;
use serde_json::json;

use crate::args::{
    ClientArgs, IsolateArgs, MountSelectArgs, ProgressArgs, TargetArgs, absolute_word, snapshot_place,
};
use crate::detach::{self, Side};
use crate::error::{Error, Result};
use crate::logging;
use crate::output::{self, Format};
use crate::values::BackupName;

/// Keep writable copies of a backup, whose changes survive stops and reboots
#[derive(Args)]
#[command(after_help = "Example:\n  psql \"$(pgthaw clone create staging -B /srv/backups)\"")]
pub struct Clone {
    #[command(subcommand)]
    action: Action,
    /// Where the clones are kept [default: ~/.local/state/pgthaw/clones]
    #[arg(long, global = true, value_name = "DIRECTORY")]
    state_dir: Option<PathBuf>,
}

#[derive(Args)]
struct Named {
    /// The clone's name
    name: String,
}

/// For the actions that open the clone's catalog.
#[derive(Args)]
struct Reopened {
    #[command(flatten)]
    clone: Named,
    /// The catalog's secret [default: the file that the clone was made with]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

impl Reopened {
    /// The saved options, with those that were typed now.
    fn select(&self, mut words: Vec<String>) -> Result<MountSelectArgs> {
        if let Some(key) = &self.key_file {
            words.push(format!("--key-file={}", absolute_word(key)?));
        }
        MountSelectArgs::from_words(&words)
    }

    fn selection(&self, source: Vec<String>) -> Result<Selection> {
        self.select(source)?.selection()
    }
}

#[derive(Args)]
struct Start {
    #[command(flatten)]
    reopened: Reopened,
    #[command(flatten)]
    isolation: IsolateArgs,
    #[command(flatten)]
    progress: ProgressArgs,
}

#[derive(Args)]
struct Save {
    #[command(flatten)]
    start: Start,
    /// The snapshot's id in the clone's catalog, or the path of one file that needs nothing else
    snapshot: BackupName,
}

#[derive(Args)]
struct Reset {
    #[command(flatten)]
    start: Start,
    /// Move it to this backup: an id in its catalog, or the path of a backup file
    #[arg(short = 'i', long, value_name = "ID")]
    backup_id: Option<BackupName>,
    #[command(flatten)]
    target: TargetArgs,
}

#[derive(Args)]
struct Create {
    #[command(flatten)]
    clone: Named,
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database in its URL [default: postgres]
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: Option<OsString>,
    #[command(flatten)]
    progress: ProgressArgs,
    #[command(flatten)]
    client: ClientArgs,
}

#[derive(Subcommand)]
enum Action {
    /// Make a clone, start it, and print its connection URL
    #[command(after_help = "Example:\n  pgthaw clone create staging -B /srv/backups --listen 127.0.0.1:5544")]
    Create(Box<Create>),
    /// List the clones with their backup, state, URL and disk use
    #[command(after_help = "Example:\n  pgthaw clone list --format json")]
    List {
        /// How to print them
        #[arg(long, value_enum, default_value_t, ignore_case = true)]
        format: Format,
    },
    /// Start a clone, and print its connection URL
    #[command(after_help = "Example:\n  pgthaw clone start staging")]
    Start(Start),
    /// Stop a clone, keeping its changes
    #[command(after_help = "Example:\n  pgthaw clone stop staging")]
    Stop(Named),
    /// Discard a clone's changes, and with -i or a target move it to that state; one that was running is started again
    #[command(after_help = "Example:\n  pgthaw clone reset staging --at latest")]
    Reset(Box<Reset>),
    /// Keep a clone's present state as a snapshot; one that was running is stopped for that, and started again
    #[command(after_help = "Example:\n  pgthaw clone save staging migrated")]
    Save(Save),
    /// Stop a clone and remove it
    #[command(after_help = "Example:\n  pgthaw clone delete staging")]
    Delete(Reopened),
}

/// Starts a clone in a new background process, which stays to serve it.
fn in_background(
    clone: &CloneDir,
    progress: &ProgressArgs,
    start: impl FnOnce(&Monitor) -> Result<Running>,
) -> Result<()> {
    let Side::Background(background) = detach::fork()? else { return Ok(()) };
    let monitor = progress.monitor()?;
    let running = start(&monitor)?;
    output::print(&format!("{}\n", running.url()))?;
    running.mark_ready();
    background.ready_logging_to(&clone.path().join("pgthaw.log"))?;
    Ok(running.supervise(&monitor)?)
}

impl Start {
    fn run(&self, clone: &CloneDir) -> Result<()> {
        let spec = clone.spec()?;
        let isolate = self.isolation.isolate;
        if let (State::Running, Some(endpoint)) = (clone.state(), &spec.endpoint) {
            if isolate && !endpoint.is_sealed {
                let hint = format!("stop it first with `pgthaw clone stop {}`", clone.name);
                let why = format!("clone {} is running, and is not isolated", clone.name);
                return Err(Error::Failed(format!("{why}\nhint: {hint}")));
            }
            return output::print(&format!("{}\n", endpoint.url(true)));
        }
        in_background(clone, &self.progress, |monitor| {
            Ok(clone.start(&self.reopened.selection(spec.source)?, isolate, monitor)?)
        })
    }
}

impl Reset {
    fn destination(&self, clone: &CloneDir, spec: &Spec, monitor: &Monitor) -> Result<Destination> {
        let request = self.target.request(Purpose::Mount)?;
        let mut select = self.start.reopened.select(spec.source.clone())?;
        if self.backup_id.is_some() {
            select.select.backup_id = self.backup_id.clone();
        } else if request
            == (Request { purpose: Purpose::Mount, shortcuts: request.shortcuts, ..Request::default() })
        {
            return Ok(Destination::original(spec, &select.selection()?, monitor)?);
        }
        let selection = select.selection()?;
        let destination = Destination::new(spec, select.words(&selection)?, &selection, &request, monitor)?;
        // The real start says all that again.
        logging::only_errors_during(|| clone.try_out(&destination, monitor))?;
        Ok(destination)
    }

    /// A backup file has no lease that would take the place of the one in the catalog.
    fn let_go_of_catalog(&self, clone: &CloneDir, spec: &Spec) -> Result<()> {
        if matches!(self.backup_id, Some(BackupName::File(_))) {
            release(&clone.lease_id()?, || self.start.reopened.selection(spec.source.clone()));
        }
        Ok(())
    }

    /// The clone goes on as it is until its new state is known to be within reach.
    fn run(&self, clone: &CloneDir) -> Result<()> {
        let spec = clone.spec()?;
        if clone.state() == State::Stopped {
            let destination = self.destination(clone, &spec, &self.start.progress.monitor()?)?;
            clone.reset(&destination, self.start.isolation.isolate)?;
            return self.let_go_of_catalog(clone, &spec);
        }
        let was_sealed = spec.endpoint.as_ref().is_some_and(|endpoint| endpoint.is_sealed);
        let isolate = self.start.isolation.isolate || was_sealed;
        in_background(clone, &self.start.progress, |monitor| {
            let running =
                clone.reset_and_start(self.destination(clone, &spec, monitor)?, isolate, monitor)?;
            self.let_go_of_catalog(clone, &spec)?;
            Ok(running)
        })
    }
}

impl Save {
    fn run(&self, clone: &CloneDir) -> Result<()> {
        let spec = clone.spec()?;
        let was_running = clone.state() != State::Stopped;
        let was_sealed = was_running && spec.endpoint.as_ref().is_some_and(|endpoint| endpoint.is_sealed);
        let isolate = self.start.isolation.isolate || was_sealed;
        if !was_running {
            let selection = self.start.reopened.selection(spec.source)?;
            let place = snapshot_place(&self.snapshot, &selection)?;
            return Ok(clone.save_snapshot(&selection, &place, isolate, &self.start.progress.monitor()?)?);
        }
        in_background(clone, &self.start.progress, |monitor| {
            let selection = self.start.reopened.selection(spec.source)?;
            let place = snapshot_place(&self.snapshot, &selection)?;
            if let Err(error) = clone.save_snapshot(&selection, &place, isolate, monitor) {
                tracing::warn!("clone {0} is stopped; `pgthaw clone start {0}` starts it again", clone.name);
                return Err(error.into());
            }
            Ok(clone.start(&selection, isolate, monitor)?)
        })
    }
}

fn release(lease: &str, selection: impl FnOnce() -> Result<Selection>) {
    let released = selection().and_then(|selection| match selection {
        Selection::InCatalog { instance, .. } => Ok(instance.release(lease).map(drop)?),
        Selection::File(..) => Ok(()),
    });
    if let Err(error) = released {
        tracing::warn!("its backup may still be kept, until `pgthaw release {lease}`: {error}");
    }
}

fn delete(clone: &CloneDir, typed: &Reopened) -> Result<()> {
    // A clone whose spec cannot be read is still deleted.
    let spec = clone.spec();
    let lease = clone.lease_id()?;
    clone.delete()?;
    release(&lease, || typed.selection(spec?.source));
    tracing::info!("Clone {} is deleted", clone.name);
    Ok(())
}

impl Create {
    fn run(&self, clone: &CloneDir) -> Result<()> {
        let ClientArgs { server, target, .. } = &self.client;
        if server.no_fuse || server.image.cache_dir.is_some() {
            return Err(Error::usage("a clone is always mounted, and keeps its changes under --state-dir"));
        }
        let request = target.request(Purpose::Mount)?;
        let options = self.client.options(Task::Serve, self.pgdatabase.clone())?;
        let is_no_file = |log: &PathBuf| {
            log.starts_with("/dev") && !log.starts_with("/dev/shm") || log.exists() && !log.is_file()
        };
        if options.log.as_ref().is_some_and(is_no_file) {
            let why = "a clone outlives this command, so its --server-log must be an ordinary file";
            return Err(Error::usage(why));
        }
        in_background(clone, &self.progress, |monitor| {
            let selection = self.select.selection()?;
            if let Some(secrets) = self.select.select.instance.catalog.secrets_left_out() {
                tracing::warn!(
                    "a clone keeps no secret, so `clone start` needs {secrets} in its environment"
                );
            }
            Ok(clone.create(self.select.words(&selection)?, &selection, &request, &options, monitor)?)
        })
    }
}

fn list(clones: Vec<CloneDir>, format: Format) -> Result<()> {
    let mut objects = Vec::new();
    for clone in clones {
        let Ok(spec) = clone.spec().inspect_err(|error| tracing::warn!("{error}")) else { continue };
        let is_running = clone.state() == State::Running;
        let is_sealed_now = is_running && spec.endpoint.as_ref().is_some_and(|endpoint| endpoint.is_sealed);
        let is_isolated = spec.is_isolated() || spec.seals_next_start || is_sealed_now;
        objects.push(json!({
            "name": clone.name,
            "backup-id": spec.backup_id,
            "state": clone.state(),
            "url": spec.endpoint.map(|endpoint| endpoint.url(format == Format::Json)),
            "disk-bytes": clone.disk_bytes(),
            "pid": clone.pid(),
            "isolated": is_isolated,
        }));
    }
    if format == Format::Json {
        return output::print_json(&objects.into());
    }
    let row = |object: &serde_json::Value| {
        let text = |key: &str| object[key].as_str().unwrap_or("-").to_owned();
        let disk = output::human_size(object["disk-bytes"].as_u64().unwrap_or_default());
        vec![text("name"), text("backup-id"), text("state"), disk, text("url")]
    };
    output::print(&output::table(&["Name", "Backup", "State", "Disk", "URL"], objects.iter().map(row)))
}

impl Clone {
    pub fn run(self) -> Result<()> {
        let directory = self.state_dir.unwrap_or_else(clones::default_state_directory);
        let named = |clone: &Named| CloneDir::named(&directory, &clone.name);
        match self.action {
            Action::Create(create) => create.run(&named(&create.clone)?),
            Action::List { format } => list(CloneDir::all(&directory)?, format),
            Action::Start(start) => start.run(&named(&start.reopened.clone)?),
            Action::Stop(clone) => {
                let clone = named(&clone)?;
                // This fails if there is no such clone.
                clone.spec()?;
                clone.stop()?;
                tracing::info!("Clone {} is stopped", clone.name);
                Ok(())
            }
            Action::Reset(reset) => reset.run(&named(&reset.start.reopened.clone)?),
            Action::Save(save) => save.run(&named(&save.start.reopened.clone)?),
            Action::Delete(typed) => delete(&named(&typed.clone)?, &typed),
        }
    }
}
