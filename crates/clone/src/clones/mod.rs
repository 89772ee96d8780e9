//! Long-lived copies. Each is a directory with its description, its persistent overlay and its logs, and
//! while it runs, one process that serves its mount and is its server's parent.

mod lock;
mod reset;
mod save;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::signal::{Signal, kill};
use nix::unistd::{Gid, Pid, Uid, User};
use pgthaw_catalog::{InstanceName, LeaseRecord, StateId, Text};
use pgthaw_engine::recovery::Request;
use pgthaw_engine::select::Selection;
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_storage::{Durability, durable};
use serde::{Deserialize, Serialize};

use self::lock::Lock;
pub use self::reset::Destination;
use crate::image::private_directory;
use crate::server::{Fixtures, UrlNames};
use crate::workspace::{self, Workspace};
use crate::{
    ConfigMode, Endpoint, ImageOptions, Isolation, Listen, Origin, Owner, PrivateServer, Result,
    ServerOptions, Setting, Task, process, refused,
};

const SPEC_FILE: &str = "clone.json";
const SPEC_VERSION: u32 = 1;
/// An isolated clone has this version, so that an older pgthaw, which could not seal it, refuses it.
const ISOLATED_SPEC_VERSION: u32 = 2;
const OVERLAY: &str = "overlay";

/// All that is needed to start a clone again, or to make it anew.
#[derive(Serialize, Deserialize)]
pub struct Spec {
    version: u32,
    /// The command-line words that name the catalog and instance, or the backup file.
    pub source: Vec<String>,
    pub backup_id: String,
    state: StateId,
    request: Request,
    owner: (u32, u32),
    cache_bytes: u64,
    overlay_bytes: u64,
    settings: Vec<Setting>,
    pg_bin: Option<PathBuf>,
    listen: Option<Listen>,
    database: Option<Text>,
    role: Option<Text>,
    #[serde(default)]
    roll_back_prepared: bool,
    server_log: Option<PathBuf>,
    url_names: Option<UrlNames>,
    /// The next start is to be sealed, as a reset may ask. Each start clears this.
    #[serde(default)]
    pub seals_next_start: bool,
    workspace: PathBuf,
    /// Known once it has started.
    pub endpoint: Option<Endpoint>,
}

impl Spec {
    /// Whether it is sealed at every start.
    pub fn is_isolated(&self) -> bool {
        self.version == ISOLATED_SPEC_VERSION
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Running,
    /// Starting, or being reset or deleted.
    Busy,
    Stopped,
}

pub struct CloneDir {
    pub name: String,
    path: PathBuf,
}

/// A clone whose server is up, in this process.
pub struct Running {
    server: PrivateServer,
    lock: Lock,
}

impl Running {
    pub fn url(&self) -> String {
        self.server.endpoint.url(true)
    }

    /// From now on, others see it as running.
    pub fn mark_ready(&self) {
        self.lock.mark_ready();
    }

    /// Returns when the server has stopped, or has been stopped because `monitor` said so.
    pub fn supervise(self, monitor: &Monitor) -> Result<()> {
        self.server.supervise(monitor)
    }
}

/// Where this user's clones are kept by default.
pub fn default_state_directory() -> PathBuf {
    state_directory().join("clones")
}

/// Where this user's own files go.
pub fn state_directory() -> PathBuf {
    let variable = |name| std::env::var_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
    let usual = || {
        let account = User::from_uid(Uid::effective()).ok()?;
        Some(variable("HOME").or(account.map(|user| user.dir))?.join(".local/state"))
    };
    variable("XDG_STATE_HOME").or_else(usual).unwrap_or_default().join("pgthaw")
}

impl CloneDir {
    /// The clone need not exist.
    pub fn named(state_directory: &Path, name: &str) -> Result<Self> {
        if name.parse::<InstanceName>().is_err() {
            let message = format!("{name:?} is not a valid name for a clone");
            return Err(refused(message, "use letters, digits, - and _"));
        }
        let path = std::path::absolute(state_directory).doing("resolve", state_directory)?.join(name);
        Ok(Self { name: name.into(), path })
    }

    pub fn all(state_directory: &Path) -> Result<Vec<Self>> {
        let Some(entries) = fs::read_dir(state_directory).unless_gone("list", state_directory)? else {
            return Ok(Vec::new());
        };
        let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let mut clones: Vec<Self> =
            names.filter_map(|name| Self::named(state_directory, &name).ok()).collect();
        clones.retain(|clone| clone.path.join(SPEC_FILE).exists());
        clones.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(clones)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The id of the lease with which it keeps its backup.
    pub fn lease_id(&self) -> Result<String> {
        Ok(LeaseRecord::lasting_id(&pgthaw_engine::location::resolve(&self.path.join(OVERLAY))?))
    }

    pub fn spec(&self) -> Result<Spec> {
        let path = self.path.join(SPEC_FILE);
        let Some(json) = fs::read(&path).unless_gone("read", &path)? else {
            let message = format!("there is no clone {}", self.name);
            return Err(refused(message, "`pgthaw clone list` lists the clones"));
        };
        let is_known = |spec: &Spec| matches!(spec.version, SPEC_VERSION | ISOLATED_SPEC_VERSION);
        serde_json::from_slice(&json).ok().filter(is_known).ok_or_else(|| {
            let message = format!("{} is damaged, or from a newer pgthaw", path.display());
            refused(message, "`pgthaw clone delete` removes the clone")
        })
    }

    fn save(&self, spec: &Spec) -> Result<()> {
        let path = self.path.join(SPEC_FILE);
        let json = serde_json::to_vec_pretty(spec).map_err(std::io::Error::from).doing("write", &path)?;
        Ok(durable::write_file(&path, &json, 0o600, Durability::Synced).doing("write", &path)?)
    }

    pub fn state(&self) -> State {
        match Lock::holder(&self.path) {
            Some(_) if Lock::is_ready(&self.path) => State::Running,
            Some(_) => State::Busy,
            None => State::Stopped,
        }
    }

    /// The process that serves it.
    pub fn pid(&self) -> Option<i32> {
        Lock::holder(&self.path).map(Pid::as_raw)
    }

    pub fn disk_bytes(&self) -> u64 {
        let directories = [self.path.clone(), self.path.join(OVERLAY)];
        let entries = directories.iter().flat_map(fs::read_dir).flatten().flatten();
        entries.flat_map(|entry| entry.metadata()).map(|metadata| metadata.blocks() * 512).sum()
    }

    fn lock(&self) -> Result<Lock> {
        let message = format!("clone {} is in use by another command", self.name);
        Lock::take(&self.path)?.ok_or_else(|| refused(message, "try again when that has ended"))
    }

    /// Makes the directory of a new clone, and takes its lock.
    fn make_directory(&self) -> Result<Lock> {
        let message = format!("clone {} already exists", self.name);
        let exists = || refused(&message, "choose another name, or delete it first");
        let parent = private_directory(durable::parent(&self.path))?;
        match DirBuilder::new().mode(0o700).create(&self.path) {
            // A directory with nothing but a lock was left by a creation that was killed.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let mut entries = fs::read_dir(&self.path).doing("list", &self.path)?.flatten();
                if entries.any(|entry| entry.file_name() != lock::LOCK_FILE) {
                    return Err(exists());
                }
            }
            other => other.and_then(|()| durable::sync_directory(&parent)).doing("create", &self.path)?,
        }
        Lock::take(&self.path)?.ok_or_else(exists)
    }

    /// Makes the clone and starts it. If that fails, nothing is left.
    pub fn create(
        &self,
        source: Vec<String>,
        selection: &Selection,
        request: &Request,
        options: &ServerOptions,
        monitor: &Monitor,
    ) -> Result<Running> {
        let lock = self.make_directory()?;
        let start = || {
            let plan = pgthaw_engine::recovery::plan(selection, request, monitor)?;
            let ServerOptions { image, pg_bin, listen, database, role, log, .. } = options.clone();
            let is_isolated = options.isolation != Isolation::Off;
            let spec = Spec {
                version: if is_isolated { ISOLATED_SPEC_VERSION } else { SPEC_VERSION },
                source,
                backup_id: plan.image.info().id.to_string(),
                state: plan.image.info().state,
                request: plan.pinned(),
                owner: (image.owner.uid.as_raw(), image.owner.gid.as_raw()),
                cache_bytes: image.cache_bytes,
                overlay_bytes: image.overlay_bytes,
                settings: image.settings,
                pg_bin: pg_bin.map(|path| path.canonicalize().doing("find", &path)).transpose()?,
                listen,
                database,
                role,
                roll_back_prepared: options.roll_back_prepared,
                server_log: log,
                url_names: None,
                seals_next_start: false,
                workspace: Workspace::choose_path(image.owner)?,
                endpoint: None,
            };
            self.save(&spec)?;
            self.boot(spec, Origin::Fresh(Box::new(plan)), monitor)
        };
        start().map(|server| Running { server, lock }).inspect_err(|_| drop(fs::remove_dir_all(&self.path)))
    }

    /// Starts a clone that is not running. With `isolate` it is sealed this time, even if it was not made so.
    pub fn start(&self, selection: &Selection, isolate: bool, monitor: &Monitor) -> Result<Running> {
        let lock = self.lock()?;
        let mut spec = self.spec()?;
        spec.seals_next_start |= isolate;
        let origin = if self.path.join(OVERLAY).join(pgthaw_fuse::LOG_FILE).exists() {
            let as_it_is = Request { purpose: spec.request.purpose, ..Request::default() };
            Origin::find(&selection.with_state(spec.state)?, &as_it_is, &self.options(&spec).image, monitor)?
        } else {
            let plan = Destination::original(&spec, selection, monitor)?.plan;
            self.discard_changes()?;
            Origin::Fresh(Box::new(plan))
        };
        Ok(Running { server: self.boot(spec, origin, monitor)?, lock })
    }

    fn options(&self, spec: &Spec) -> ServerOptions {
        let image = ImageOptions {
            owner: Owner { uid: Uid::from_raw(spec.owner.0), gid: Gid::from_raw(spec.owner.1) },
            cache_bytes: spec.cache_bytes,
            overlay_bytes: spec.overlay_bytes,
            cache_directory: self.path.join(OVERLAY),
            persist: true,
            config: ConfigMode::Private(Task::Serve),
            settings: spec.settings.clone(),
            installation: None,
        };
        let is_sealed = spec.is_isolated() || spec.seals_next_start;
        ServerOptions {
            image,
            pg_bin: spec.pg_bin.clone(),
            no_fuse: false,
            isolation: if is_sealed { Isolation::Required } else { Isolation::Off },
            roll_back_prepared: spec.roll_back_prepared,
            role: spec.role.clone(),
            log: Some(spec.server_log.clone().unwrap_or_else(|| self.path.join("server.log"))),
            listen: spec.listen.clone(),
            database: spec.database.clone(),
        }
    }

    fn boot(&self, mut spec: Spec, origin: Origin, monitor: &Monitor) -> Result<PrivateServer> {
        let mut options = self.options(&spec);
        if matches!(origin, Origin::Resumed(..)) {
            // They are in its configuration already, where ALTER SYSTEM may have changed them since.
            options.image.settings.clear();
        }
        workspace::sweep(durable::parent(&spec.workspace));
        if spec.workspace.symlink_metadata().is_ok() || !durable::parent(&spec.workspace).exists() {
            // Another user has taken the name since the last reboot.
            spec.workspace = Workspace::choose_path(options.image.owner)?;
        }
        let fixtures = Fixtures {
            workspace: Some(spec.workspace.clone()),
            endpoint: spec.endpoint.take(),
            url_names: spec.url_names.clone(),
            restore_command: spec.request.restore_command.clone(),
        };
        let server = PrivateServer::start_with(&origin, &options, fixtures, monitor)?;
        if matches!(origin, Origin::Fresh(_)) {
            spec.url_names = Some(UrlNames::of(&server.endpoint));
        }
        spec.seals_next_start = false;
        spec.endpoint = Some(server.endpoint.clone());
        self.save(&spec).map(|()| server)
    }

    /// Stops it, and clears what a killed one has left. Returns whether it was running.
    pub fn stop(&self) -> Result<bool> {
        let holder = Lock::holder(&self.path);
        if let Some(pid) = holder {
            // From another process namespace, the holder shows as 0.
            if pid.as_raw() <= 0 || kill(pid, Signal::SIGTERM).is_err_and(|errno| errno != Errno::ESRCH) {
                let message = format!("clone {} runs out of this command's reach", self.name);
                return Err(refused(message, "stop it as the user and in the container that started it"));
            }
            process::wait_until(Duration::MAX, || Lock::holder(&self.path) != Some(pid));
        }
        if let Ok(spec) = self.spec() {
            workspace::sweep(durable::parent(&spec.workspace));
        }
        Ok(holder.is_some())
    }

    fn discard_changes(&self) -> Result<()> {
        let overlay = self.path.join(OVERLAY);
        // The log goes first: without it, the rest is no overlay.
        let log = overlay.join(pgthaw_fuse::LOG_FILE);
        fs::remove_file(&log).and_then(|()| durable::sync_directory(&overlay)).unless_gone("remove", &log)?;
        // The directory stays, and with it the lease on the backup.
        let mut rest = fs::read_dir(&overlay).into_iter().flatten().flatten().map(|entry| entry.path());
        Ok(rest.try_for_each(|path| fs::remove_file(&path).doing("remove", &path))?)
    }

    pub fn delete(&self) -> Result<()> {
        if !self.path.join(SPEC_FILE).exists() {
            // This says that there is no such clone. One with a damaged description can still be deleted.
            self.spec()?;
        }
        self.stop()?;
        let _lock = self.lock()?;
        self.discard_changes()?;
        Ok(fs::remove_dir_all(&self.path).doing("remove", &self.path)?)
    }
}
