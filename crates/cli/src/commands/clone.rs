use std::path::PathBuf;

use clap::{Args, Subcommand};
use pgthaw_clone::clones::{self, CloneDir, Running, State};
use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::Purpose;
use pgthaw_engine::select::Selection;
use serde_json::json;

use crate::args::{Format, MountSelectArgs, ServerArgs, TargetArgs, absolute_word};
use crate::error::{Error, Result};
use crate::{detach, output, progress};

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
    fn selection(&self, source: Vec<String>) -> Result<Selection> {
        let key = self.key_file.as_deref().map(absolute_word).transpose()?;
        let words: Vec<String> =
            source.into_iter().chain(key.map(|key| format!("--key-file={key}"))).collect();
        MountSelectArgs::from_words(&words)?.selection()
    }
}

#[derive(Args)]
struct Create {
    #[command(flatten)]
    clone: Named,
    #[command(flatten)]
    select: MountSelectArgs,
    /// The database in its URL [default: postgres]
    #[arg(short = 'd', long, alias = "dbname", value_name = "DATABASE")]
    pgdatabase: Option<String>,
    #[command(flatten)]
    server: ServerArgs,
    #[command(flatten)]
    target: TargetArgs,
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
    Start(Reopened),
    /// Stop a clone, keeping its changes
    #[command(after_help = "Example:\n  pgthaw clone stop staging")]
    Stop(Named),
    /// Discard a clone's changes; one that was running is started again
    #[command(after_help = "Example:\n  pgthaw clone reset staging")]
    Reset(Reopened),
    /// Stop a clone and remove it
    #[command(after_help = "Example:\n  pgthaw clone delete staging")]
    Delete(Reopened),
}

/// Starts a clone in a new background process, which stays to serve it.
fn in_background(clone: &CloneDir, start: impl FnOnce(&Monitor) -> Result<Running>) -> Result<()> {
    let Some(background) = detach::fork()? else { return Ok(()) };
    let monitor = progress::monitor(false)?;
    let running = start(&monitor)?;
    output::print(&format!("{}\n", running.url()))?;
    running.mark_ready();
    background.ready_logging_to(&clone.path().join("pgthaw.log"))?;
    Ok(running.supervise(&monitor)?)
}

fn start(clone: &CloneDir, typed: &Reopened, reset: bool) -> Result<()> {
    let spec = clone.spec()?;
    if let (State::Running, Some(endpoint)) = (clone.state(), &spec.endpoint) {
        return output::print(&format!("{}\n", endpoint.url(true)));
    }
    in_background(clone, |monitor| Ok(clone.start(&typed.selection(spec.source)?, reset, monitor)?))
}

fn delete(clone: &CloneDir, typed: &Reopened) -> Result<()> {
    let (spec, lease) = (clone.spec(), clone.lease_id()?);
    clone.delete()?;
    let release = || match typed.selection(spec?.source)? {
        Selection::InCatalog { instance, .. } => Ok(instance.release(&lease).map(drop)?),
        Selection::File(..) => Ok::<(), Error>(()),
    };
    release().unwrap_or_else(|error| {
        tracing::warn!("its backup may still be kept, until `pgthaw release {lease}`: {error}")
    });
    tracing::info!("Clone {} is deleted", clone.name);
    Ok(())
}

impl Create {
    fn run(self, clone: &CloneDir) -> Result<()> {
        if self.server.no_fuse || self.server.image.cache_dir.is_some() {
            return Err(Error::Usage(
                "a clone is always mounted, and keeps its changes under --state-dir".into(),
            ));
        }
        let (request, options) =
            (self.target.request(Purpose::Mount)?, self.server.options(self.pgdatabase)?);
        in_background(clone, |monitor| {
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
    let described = clones
        .iter()
        .filter_map(|clone| Some((clone, clone.spec().inspect_err(|error| tracing::warn!("{error}")).ok()?)));
    let objects: Vec<_> = described
        .map(|(clone, spec)| {
            json!({
                "name": clone.name,
                "backup-id": spec.backup_id,
                "state": clone.state(),
                "url": spec.endpoint.map(|endpoint| endpoint.url(format == Format::Json)),
                "disk-bytes": clone.disk_bytes(),
                "pid": clone.pid(),
            })
        })
        .collect();
    if format == Format::Json {
        return output::print_json(&objects.into());
    }
    let row = |object: &serde_json::Value| {
        let mut cells = ["name", "backup-id", "state", "url"]
            .map(|key| object[key].as_str().unwrap_or("-").to_owned())
            .to_vec();
        cells.insert(3, output::human_size(object["disk-bytes"].as_u64().unwrap_or_default()));
        cells
    };
    output::print(&output::table(&["Name", "Backup", "State", "Disk", "URL"], objects.iter().map(row)))
}

impl Clone {
    pub fn run(self) -> Result<()> {
        let directory = self.state_dir.unwrap_or_else(clones::default_state_directory);
        let named = |clone: &Named| CloneDir::named(&directory, &clone.name);
        match self.action {
            Action::Create(create) => {
                named(&create.clone).map_err(Error::from).and_then(|clone| create.run(&clone))
            }
            Action::List { format } => list(CloneDir::all(&directory)?, format),
            Action::Start(typed) => start(&named(&typed.clone)?, &typed, false),
            Action::Stop(clone) => {
                let clone = named(&clone)?;
                Ok(clone
                    .spec()
                    .and_then(|_| clone.stop())
                    .map(|_| tracing::info!("Clone {} is stopped", clone.name))?)
            }
            Action::Reset(typed) => {
                let clone = named(&typed.clone)?;
                if clone.spec().and_then(|_| clone.stop())? {
                    start(&clone, &typed, true)
                } else {
                    Ok(clone.reset(&typed.selection(clone.spec()?.source)?, &Monitor::default())?)
                }
            }
            Action::Delete(typed) => delete(&named(&typed.clone)?, &typed),
        }
    }
}
