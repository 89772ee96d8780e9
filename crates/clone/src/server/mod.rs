//! A private server on a backup: mounted or restored, started, recovered, and gone when it is dropped.
//!
//! This process never touches its own mount. If it were killed in the middle of doing so, it would wait
//! for ever for an answer from itself.

pub(crate) mod cluster;
mod dump;
pub(crate) mod login;
mod needs;
mod network;
mod prepared;
mod relay;
mod roll;
mod save;
pub(crate) mod session;
mod survey;

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use pgthaw_catalog::{Image, Kind, Text};
use pgthaw_engine::recovery::{Action, Goal, Plan};
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::{Filesystem, MountError};
use pgthaw_pgclient::LocalSession;
use pgthaw_pgformat::Major;
use serde::{Deserialize, Serialize};

use self::cluster::{Database, Role};
use self::login::Login;
use self::network::Network;
use self::relay::Relay;
pub use self::roll::replay;
use self::session::Sessions;
use self::survey::Survey;
use crate::config::Replaced;
use crate::databases::StoredDatabases;
use crate::export::export;
use crate::postmaster::{Launch, Overrides, Postmaster};
use crate::progress::{ReplayWatch, Watched};
use crate::seal::Seal;
use crate::stopped::Frozen;
use crate::workspace::Workspace;
use crate::{
    ConfigMode, Endpoint, Error, ImageOptions, Installation, Isolation, Listen, Mount, Origin, Result,
    Setting, Task, process, refused,
};

#[derive(Clone)]
pub struct ServerOptions {
    pub image: ImageOptions,
    pub pg_bin: Option<PathBuf>,
    /// Restore into a temporary directory, even where mounting is possible.
    pub no_fuse: bool,
    pub listen: Option<Listen>,
    pub isolation: Isolation,
    pub roll_back_prepared: bool,
    /// By default `postgres`, or else the first there is.
    pub database: Option<Text>,
    /// By default the oldest superuser.
    pub role: Option<Text>,
    /// Where the server's log is added to. By default it goes with the server.
    pub log: Option<PathBuf>,
}

/// The role and the database that a clone's URL began with. They stand in for those that were not asked for, since
/// another state may have other defaults.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct UrlNames {
    role: Text,
    database: Text,
}

impl UrlNames {
    pub(crate) fn of(endpoint: &Endpoint) -> Self {
        Self { role: endpoint.user.clone(), database: endpoint.database.clone() }
    }
}

/// What a clone keeps from one start to the next.
#[derive(Default)]
pub(crate) struct Fixtures {
    pub(crate) workspace: Option<PathBuf>,
    pub(crate) endpoint: Option<Endpoint>,
    pub(crate) url_names: Option<UrlNames>,
    /// For a copy that is resumed. A fresh one has that of its plan.
    pub(crate) restore_command: Option<String>,
}

/// The fields are dropped in this order: the server stops before its mount goes.
pub struct PrivateServer {
    postmaster: Postmaster,
    _workspace: Workspace,
    launch: Launch,
    fs: Option<Arc<Filesystem>>,
    /// The image that it runs on.
    base: Arc<dyn Image>,
    installation: Installation,
    major: Major,
    task: Task,
    /// No server has run on this copy before.
    is_fresh: bool,
    stored: StoredDatabases,
    /// The user's `--set`.
    given: Vec<Setting>,
    pub(crate) replaced: Replaced,
    pub(crate) sessions: Sessions,
    /// The database in which we could log in first.
    pub(crate) entrance: Vec<u8>,
    pub(crate) databases: Vec<Database>,
    /// The database and the role that the user's command gets.
    database: Database,
    role: Role,
    pub endpoint: Endpoint,
}

pub(crate) fn check_promotes(plan: &Plan) -> Result<()> {
    if plan.action == Action::Promote {
        return Ok(());
    }
    let message = "this command needs a server that has ended its recovery";
    Err(refused(message, "leave out --recovery-target-action"))
}

fn serve_in_background(mount: Mount) -> Arc<Filesystem> {
    let fs = mount.filesystem().clone();
    std::thread::spawn(move || mount.serve().unwrap_or_else(|error| tracing::warn!("{error}")));
    fs
}

/// Nothing is stored of a copy on which a read or a write has failed, whatever its server has made of that.
fn check_storage(fs: &Filesystem) -> Result<()> {
    let Some(error) = fs.status().last_error else { return Ok(()) };
    Err(pgthaw_engine::Error::Failed(format!(
        "the copy is not stored, as its filesystem has failed: {error}"
    ))
    .into())
}

/// Mounts the image at `data`, or failing that writes it there.
fn mount_or_export(
    origin: &Origin,
    image: &ImageOptions,
    no_fuse: bool,
    data: &Path,
    monitor: &Monitor,
) -> Result<(Option<Arc<Filesystem>>, Replaced)> {
    if no_fuse {
        tracing::info!("Restoring the backup into a temporary directory, as --no-fuse asks");
    } else {
        match Mount::new(origin, data, image) {
            Ok(mount) => {
                let replaced = mount.replaced.clone();
                return Ok((Some(serve_in_background(mount)), replaced));
            }
            Err(Error::Mount(MountError::Unavailable { cause, .. })) if !image.persist => {
                tracing::warn!(
                    "FUSE is not available ({cause}), so the backup is restored into a temporary directory instead"
                );
                std::fs::remove_dir(data).unless_gone("remove", data)?;
            }
            Err(error) => return Err(error),
        }
    }
    if matches!(origin, Origin::Fresh(plan) if plan.goal == Goal::Unproven) {
        return Err(refused(
            "--restore-command needs FUSE: without it, a tablespace that the WAL creates would be the source's own",
            "recover from the catalog's archive instead",
        ));
    }
    let (fs, replaced) = origin.build(image)?;
    export(&Frozen::new(Arc::new(fs), origin.image().clone())?, data, image.owner, monitor)?;
    Ok((None, replaced))
}

/// The settings that make the server private cannot be given with `--set`.
fn fixed_settings(network: &Network, given: &[Setting], is_sealed: bool) -> Result<Overrides> {
    let mut settings = network.settings();
    settings.extend([("logging_collector", "off".into()), ("log_destination", "stderr".into())]);
    let is_given = |name: &str| Setting::find(given, name).is_some();
    if let Some((name, _)) = settings.iter().find(|(name, _)| is_given(name)) {
        let hint = "--listen makes it reachable through TCP, and --server-log keeps its log";
        return Err(refused(format!("{name} cannot be set on a private server"), hint));
    }
    // This way each of pg_cron's jobs needs a connection, so none runs.
    const CRON_WITHOUT_CONNECTIONS: &str = "cron.use_background_workers";
    if is_sealed && !is_given(CRON_WITHOUT_CONNECTIONS) {
        settings.push((CRON_WITHOUT_CONNECTIONS, "off".into()));
    }
    Ok(settings)
}

/// Looks for a role or a database with `find`, which gives the default for no name. A clone must start even after its
/// user has dropped or renamed the one that it was made with.
fn choose<T>(
    wanted: Option<&Text>,
    is_fresh: bool,
    loss: &str,
    mut find: impl FnMut(Option<&[u8]>) -> Result<T>,
) -> Result<T> {
    match find(wanted.map(|name| &name.0[..])) {
        Err(_) if !is_fresh && wanted.is_some() => {
            tracing::warn!("the clone no longer has {loss}");
            find(None)
        }
        found => found,
    }
}

impl PrivateServer {
    /// Returns once recovery has ended. Call from a thread that outlives the server.
    pub fn start(origin: &Origin, options: &ServerOptions, monitor: &Monitor) -> Result<Self> {
        Self::start_with(origin, options, Fixtures::default(), monitor)
    }

    pub(crate) fn start_with(
        origin: &Origin,
        options: &ServerOptions,
        mut fixtures: Fixtures,
        monitor: &Monitor,
    ) -> Result<Self> {
        if let Origin::Fresh(plan) = origin {
            check_promotes(plan)?;
            fixtures.restore_command = plan.request.restore_command.clone();
        }
        let is_fresh = matches!(origin, Origin::Fresh(_));
        let major = origin.info().cluster.major;
        let owner = options.image.owner;
        let given = options.image.settings.clone();
        let installation = Installation::require(major, options.pg_bin.as_deref())?;
        let seal = Seal::new(options.isolation)?;
        let stored = StoredDatabases::in_backup(&**origin.image());
        if is_fresh {
            stored.check_locales(options.database.as_ref().map(|name| &name.0[..]))?;
        }

        let path = fixtures.workspace.map_or_else(|| Workspace::choose_path(owner), Ok)?;
        let workspace = Workspace::create(&path, owner)?;
        let network = Network::prepare(&workspace, options.listen.as_ref(), fixtures.endpoint.as_ref())?;
        let mut launch = Launch {
            program: installation.program("postgres"),
            data: workspace.data(),
            log: options.log.clone().unwrap_or_else(|| workspace.file("server.log")),
            owner,
            settings: fixed_settings(&network, &given, seal.is_some())?,
            seal,
        };
        launch.open_log()?;
        let image = ImageOptions { installation: Some(installation.clone()), ..options.image.clone() };
        let (fs, replaced) = mount_or_export(origin, &image, options.no_fuse, &launch.data, monitor)?;
        monitor.check()?;

        let mut relay = None;
        if let (Some(command), Some(_)) = (&fixtures.restore_command, &launch.seal) {
            relay = Some(Relay::start(command, &workspace, &launch)?);
            launch.settings.push(("restore_command", relay::RESTORE_COMMAND.into()));
        }
        let mut postmaster = launch.start()?;
        let watch =
            origin.plan().map(|plan| ReplayWatch::start(plan, Watched::Child(postmaster.pid()), monitor));
        let mut sessions = Sessions::new(network.socket(), major, &given, monitor);
        let login = Login { launch: &launch, postmaster: &mut postmaster, sessions: &mut sessions, monitor };
        let mut session = login.run(origin.info(), &stored).inspect_err(|_| {
            let has_failed_read = fs.as_ref().is_some_and(|fs| fs.status().last_error.is_some());
            if has_failed_read && is_fresh && origin.info().kind == Kind::Rolled {
                tracing::warn!("if the rolled backup is damaged, --no-rolled starts without it, and `pgthaw validate` marks it");
            }
        })?;
        if let Some(watch) = watch {
            watch.finish();
        }
        drop(relay);

        let kept = fixtures.url_names.as_ref();
        let role = options.role.as_ref().or(kept.map(|names| &names.role));
        let role = choose(role, is_fresh, "its role, so its URL has the superuser", |name| {
            cluster::find_role(&mut session, name.unwrap_or(&sessions.superuser))
        })?;
        let databases = cluster::databases(&mut session, &role)?;
        let database = options.database.as_ref().or(kept.map(|names| &names.database));
        let database = choose(database, is_fresh, "its database, so its URL has another", |name| {
            cluster::find_database(&mut session, &databases, name)
        })?;
        let mut server = Self {
            postmaster,
            _workspace: workspace,
            fs,
            base: origin.image().clone(),
            installation,
            major,
            task: if let ConfigMode::Private(task) = image.config { task } else { Task::Serve },
            is_fresh,
            stored,
            given,
            replaced,
            sessions,
            entrance: session.query_one("SELECT current_database()")?.text(0).to_vec(),
            endpoint: network.endpoint(&role.name, &database.name, launch.seal.is_some()),
            launch,
            databases,
            database,
            role,
        };
        if options.roll_back_prepared && is_fresh {
            server.roll_back_prepared(&mut session)?;
        } else {
            server.tolerate_prepared(&mut session)?;
        }
        let mut made_ready = network.admit(&mut session, &server.role, is_fresh);
        // The drill goes through all databases, and says for itself what is wrong with each.
        if server.task != Task::Drill {
            made_ready = made_ready.and_then(|()| server.make_ready(session, options));
        }
        made_ready.map_err(prepared::explain_lock)?;
        Ok(server)
    }

    /// Opens the chosen database to the chosen role, and tells the user what they must know of it.
    fn make_ready(&self, mut session: LocalSession, options: &ServerOptions) -> Result<()> {
        match cluster::admit(&mut session, &self.role, &self.database) {
            Err(error) if !self.is_fresh => {
                tracing::warn!("{error}");
                return Ok(());
            }
            other => other?,
        }
        if self.entrance != self.database.name {
            session = self.sessions.open(&self.database.name)?;
        }
        if self.is_fresh {
            self.check_needs(&mut session)?;
        }
        // With a damaged backup, what is only looked up for a warning must not keep the rest from being used.
        let unless_it_fails = |looked: Result<()>| {
            looked.unwrap_or_else(|error| tracing::warn!("cannot look through the copy's catalogs: {error}"))
        };
        let is_new_to_the_user = self.is_fresh && self.task == Task::Serve;
        let is_for_any_database = options.database.is_none();
        let looks_for_unlogged = is_new_to_the_user && self.has_lost_unlogged_rows();
        let survey = Survey::new(!self.endpoint.is_sealed, looks_for_unlogged, is_for_any_database);
        unless_it_fails(survey.run(self, &mut session));
        if is_new_to_the_user {
            unless_it_fails(self.warn_of_differences(&mut session));
            unless_it_fails(self.warn_of_stored(&mut session, !is_for_any_database));
            if is_for_any_database {
                self.stored.warn_of_missing_locales();
            }
        }
        Ok(())
    }

    /// Only a snapshot has the rows of unlogged tables.
    fn has_lost_unlogged_rows(&self) -> bool {
        self.base.info().kind != Kind::Snapshot
    }

    /// A command that is set to use this server, and finds its version's programs on `PATH`.
    pub fn command(&self, program: &std::ffi::OsStr) -> Command {
        let mut command = Command::new(program);
        command.env("PATH", self.installation.search_path());
        self.endpoint.direct(&mut command);
        command
    }

    /// The path of one of PostgreSQL's programs.
    pub fn program(&self, name: &str) -> PathBuf {
        self.installation.program(name)
    }

    /// The last failure of the filesystem under the server, if there has been one.
    pub fn storage_error(&self) -> Option<String> {
        self.fs.as_ref()?.status().last_error
    }

    /// Keeps it running until the server stops by itself or `monitor` says so. Then stops it cleanly, and
    /// makes a persistent overlay durable.
    pub(crate) fn supervise(mut self, monitor: &Monitor) -> Result<()> {
        process::wait_until(Duration::MAX, || monitor.check().is_err() || self.postmaster.has_exited());
        self.postmaster.stop(true);
        Ok(self.fs.as_ref().map_or(Ok(()), |fs| fs.flush())?)
    }
}
