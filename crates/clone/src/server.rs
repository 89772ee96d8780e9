//! A private server on a backup: mounted or restored, started, recovered, and gone when it is dropped.
//!
//! This process never touches its own mount. If it were killed in the middle of doing so, it would wait
//! for ever for an answer from itself.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use pgthaw_catalog::BackupInfo;
use pgthaw_engine::recovery::{Action, Goal};
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::{Filesystem, MountError};
use pgthaw_pgclient::Sql;
use pgthaw_storage::{Durability, durable};

use crate::binaries::Installation;
use crate::postmaster::{Launch, Postmaster};
use crate::workspace::{Workspace, random_hex};
use crate::{Endpoint, Error, ImageOptions, Listen, Mount, Origin, Result, export, process, refused};

const SOCKET_PORT: u16 = 5432;

#[derive(Clone)]
pub struct ServerOptions {
    pub image: ImageOptions,
    pub pg_bin: Option<PathBuf>,
    /// Restore into a temporary directory, even where mounting is possible.
    pub no_fuse: bool,
    pub listen: Option<Listen>,
    pub roll_back_prepared: bool,
    /// By default `postgres`, or else the first there is.
    pub database: Option<String>,
}

/// What a clone keeps from one start to the next.
#[derive(Default)]
pub(crate) struct Fixtures {
    pub(crate) workspace: Option<PathBuf>,
    pub(crate) log: Option<PathBuf>,
    pub(crate) password: Option<String>,
}

/// The fields are dropped in this order: the server stops before its mount goes.
pub struct PrivateServer {
    postmaster: Postmaster,
    _workspace: Workspace,
    fs: Option<Arc<Filesystem>>,
    installation: Installation,
    pub endpoint: Endpoint,
}

/// Mounts the image at `data`, or failing that writes it there.
fn provide(
    origin: &Origin,
    options: &ServerOptions,
    data: &Path,
    monitor: &Monitor,
) -> Result<Option<Arc<Filesystem>>> {
    match (!options.no_fuse).then(|| Mount::new(origin, data, &options.image)) {
        Some(Ok(mount)) => {
            let fs = mount.filesystem().clone();
            std::thread::spawn(move || mount.serve().unwrap_or_else(|error| tracing::warn!("{error}")));
            return Ok(Some(fs));
        }
        Some(Err(Error::Mount(MountError::Unavailable { cause, .. }))) if !options.image.persist => {
            tracing::warn!(
                "FUSE is not available ({cause}), so the backup is restored into a temporary directory instead"
            );
            std::fs::remove_dir(data).unless_gone("remove", data)?;
        }
        Some(Err(error)) => return Err(error),
        None => tracing::info!("Restoring the backup into a temporary directory, as --no-fuse asks"),
    }
    if matches!(origin, Origin::Fresh(plan) if plan.goal == Goal::Unproven) {
        return Err(refused(
            "--restore-command needs FUSE: without it, a tablespace that the WAL creates would be the source's own",
            "recover from the catalog's archive instead",
        ));
    }
    export::export(&origin.build(&options.image)?, data, options.image.owner, monitor).map(|()| None)
}

impl PrivateServer {
    /// Returns once recovery has ended. Call from a thread that outlives the server.
    pub fn start(origin: &Origin, options: &ServerOptions, monitor: &Monitor) -> Result<Self> {
        Self::start_with(origin, options, Fixtures::default(), monitor)
    }

    pub(crate) fn start_with(
        origin: &Origin,
        options: &ServerOptions,
        fixtures: Fixtures,
        monitor: &Monitor,
    ) -> Result<Self> {
        if matches!(origin, Origin::Fresh(plan) if plan.action != Action::Promote) {
            return Err(refused(
                "this command needs a server that has ended its recovery",
                "leave out --recovery-target-action",
            ));
        }
        let (info, owner) = (origin.info(), options.image.owner);
        let installation = Installation::require(info.cluster.major, options.pg_bin.as_deref())?;
        let workspace =
            Workspace::create(&fixtures.workspace.map_or_else(|| Workspace::choose_path(owner), Ok)?, owner)?;
        let password = fixtures.password.map_or_else(|| random_hex(16), Ok)?;
        let endpoint = Endpoint {
            socket_directory: workspace.sockets().to_string_lossy().into(),
            port: options.listen.as_ref().map_or(SOCKET_PORT, |listen| listen.port),
            user: String::new(),
            database: String::new(),
            tcp: options.listen.clone().map(|listen| (listen, password)),
        };
        let rules = workspace.file("pg_hba.conf");
        write_rules(&rules, None)?;
        let settings = vec![
            ("unix_socket_directories", format!("\"{}\"", endpoint.socket_directory)),
            (
                "listen_addresses",
                options.listen.as_ref().map(|listen| listen.address.clone()).unwrap_or_default(),
            ),
            ("port", endpoint.port.to_string()),
            ("hba_file", rules.to_string_lossy().into()),
            ("logging_collector", "off".into()),
            ("log_destination", "stderr".into()),
        ];
        if let Some(taken) = options
            .image
            .settings
            .iter()
            .find(|setting| settings.iter().any(|(name, _)| *name == setting.name))
        {
            return Err(refused(
                format!("{} cannot be set on a private server", taken.name),
                "--listen makes it reachable through TCP",
            ));
        }
        let log = fixtures.log.unwrap_or_else(|| workspace.file("server.log"));
        let launch = Launch {
            program: installation.program("postgres"),
            data: workspace.data(),
            log,
            owner,
            settings,
        };

        let image = ImageOptions { installation: Some(installation.clone()), ..options.image.clone() };
        let fs = provide(origin, &ServerOptions { image, ..options.clone() }, &launch.data, monitor)?;
        monitor.check()?;
        let mut server =
            Self { postmaster: launch.start()?, _workspace: workspace, fs, installation, endpoint };
        let sql = server.log_in(info, &launch, monitor)?;
        server.endpoint.database = choose_database(&sql, options.database.as_deref())?;
        server.settle_prepared(&sql, options.roll_back_prepared, monitor)?;
        if let Some((_, password)) = &server.endpoint.tcp {
            let (role, verifier) =
                (server.endpoint.user.replace('"', "\"\""), pgthaw_pgclient::scram_verifier(password));
            sql.execute(&format!("ALTER ROLE \"{role}\" PASSWORD '{verifier}' VALID UNTIL 'infinity'"))?;
            write_rules(&rules, Some(&role))?;
            // The postmaster signals this session once it has read the rules itself.
            let loaded =
                || Ok::<String, Error>(sql.query_one("SELECT pg_conf_load_time()::text", &[])?.get(0)?);
            let before = loaded()?;
            sql.execute("SELECT pg_reload_conf()")?;
            process::wait_until(Duration::from_secs(30), || loaded().ok().is_none_or(|now| now != before));
        }
        Ok(server)
    }

    /// No one will finish the source's prepared transactions on a copy, so their locks would stay for ever.
    fn settle_prepared(&self, sql: &Sql, roll_back: bool, monitor: &Monitor) -> Result<()> {
        for row in sql.query("SELECT quote_literal(gid), database::text FROM pg_prepared_xacts", &[])? {
            let (name, database): (String, String) = (row.get(0)?, row.get(1)?);
            if roll_back {
                self.endpoint
                    .connect(&database, &monitor.interrupted)?
                    .execute(&format!("ROLLBACK PREPARED {name}"))?;
            }
            tracing::warn!(
                "the prepared transaction {name} {}",
                if roll_back { "is rolled back on the copy" } else { "holds its locks on the copy too" }
            );
        }
        Ok(())
    }

    /// Waits for the end of recovery, and finds a superuser to be.
    fn log_in(&mut self, info: &BackupInfo, launch: &Launch, monitor: &Monitor) -> Result<Sql> {
        let recorded = info.databases.iter().filter_map(|database| str::from_utf8(&database.name.0).ok());
        let databases: Vec<&str> = ["postgres", "template1"].into_iter().chain(recorded).collect();
        for user in info.superusers.iter().map(ToString::to_string).chain(["postgres".into()]) {
            if let Some(sql) = self.wait_as(user, &databases, monitor)? {
                return Ok(sql);
            }
        }
        // They have been renamed since the backup, or none may log in. The first superuser always exists.
        self.postmaster.stop(true);
        let sql = "DO $$ DECLARE r name := (SELECT rolname FROM pg_authid WHERE oid = 10); \
                   BEGIN EXECUTE format('ALTER ROLE %I LOGIN', r); RAISE WARNING 'superuser=%=superuser', r; END $$";
        let said = launch.single_user("template1", sql)?;
        let name = said
            .split_once("superuser=")
            .and_then(|(_, rest)| rest.split_once("=superuser"))
            .map(|(name, _)| name);
        self.postmaster = launch.start()?;
        let sql = self.wait_as(name.unwrap_or("postgres").into(), &databases, monitor)?;
        sql.ok_or_else(|| self.postmaster.failure("lets no superuser in"))
    }

    /// `None` if the server, having recovered, does not take this user for a superuser.
    fn wait_as(&mut self, user: String, databases: &[&str], monitor: &Monitor) -> Result<Option<Sql>> {
        const CANNOT_CONNECT_NOW: &str = "57P03";
        self.endpoint.user = user;
        let (mut databases, mut outcome) = (databases.iter().peekable(), Ok(None));
        process::wait_until(Duration::MAX, || {
            let Some(database) = databases.peek() else { return true };
            if let Err(interrupted) = monitor.check() {
                outcome = Err(interrupted.into());
                return true;
            }
            if self.postmaster.has_exited() {
                outcome = Err(self.postmaster.failure("failed to start"));
                return true;
            }
            let session = self.endpoint.connect(database, &monitor.interrupted).and_then(|sql| {
                let query = "SELECT pg_is_in_recovery()::text, current_setting('is_superuser')";
                let mut row = sql.query_one(query, &[]);
                // Asked again on this session, so that promotion is not slowed by a stream of new ones.
                process::wait_until(Duration::MAX, || {
                    let is_recovering =
                        matches!(&row, Ok(row) if row.bytes(0) == Some(b"true")) && monitor.check().is_ok();
                    row = if is_recovering { sql.query_one(query, &[]) } else { return true };
                    false
                });
                Ok((row?.bytes(1) == Some(b"on")).then_some(sql))
            });
            match session {
                Ok(sql) => outcome = monitor.check().map(|()| sql).map_err(Error::from),
                Err(error) => {
                    // A refusal that will last: this database or this user does not exist, or is closed.
                    databases.next_if(|_| {
                        error
                            .server_code()
                            .is_some_and(|code| code != CANNOT_CONNECT_NOW && !code.starts_with("57"))
                    });
                    return false;
                }
            }
            true
        });
        outcome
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

/// The socket's directory is private, so whoever reaches it is trusted. Through TCP there is only the role
/// that has been given a new password: the source's passwords must not open the copy.
fn write_rules(path: &Path, tcp_role: Option<&str>) -> Result<()> {
    let tcp = tcp_role.map(|role| format!("host all \"{role}\" all scram-sha-256\n")).unwrap_or_default();
    let rules = format!("local all all trust\nlocal replication all trust\n{tcp}");
    Ok(durable::write_file(path, rules.as_bytes(), 0o644, Durability::Unsynced).doing("write", path)?)
}

/// The databases that can be connected to, the usual default first.
pub(crate) fn databases(sql: &Sql) -> Result<Vec<String>> {
    let query = "SELECT datname::text FROM pg_database WHERE datallowconn AND datconnlimit <> -2
                 ORDER BY datname <> 'postgres', datistemplate, datname";
    sql.query(query, &[])?.iter().map(|row| Ok(row.get(0)?)).collect()
}

fn choose_database(sql: &Sql, wanted: Option<&str>) -> Result<String> {
    let databases = databases(sql)?;
    databases.iter().find(|name| wanted.is_none_or(|wanted| wanted == *name)).cloned().ok_or_else(|| {
        refused(
            format!("the backup has no database {:?}", wanted.unwrap_or_default()),
            format!("it has {}", databases.join(", ")),
        )
    })
}
