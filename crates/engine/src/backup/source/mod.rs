//! The ways to read a server's files, and the choice between them.

mod local;
mod sftp;
mod sql;

use std::path::{Path, PathBuf};

use pgthaw_catalog::Source;
use pgthaw_pgclient::{Connector, Replication};
use pgthaw_pgformat::{ControlFile, Lsn, paths};

pub use self::local::LocalFiles;
pub use self::sftp::SftpFiles;
use self::sql::SqlFiles;
use super::server::{Server, is_shut_out};
use crate::datadir::{PidFile, settled_control};
use crate::{Error, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Kind {
    File,
    Directory,
    /// A link that leads nowhere.
    #[default]
    Dangling,
    /// A socket, a pipe or a device.
    Special,
}

/// What a name leads to, links followed.
#[derive(Clone, Debug, Default)]
pub struct Stat {
    pub name: Vec<u8>,
    pub kind: Kind,
    pub len: u64,
    pub mode: u32,
    pub modified: u64,
    /// When its inode last changed, which no copy can set back. SFTP does not tell.
    pub changed: Option<u64>,
    /// The target, if the name is a link.
    pub link: Vec<u8>,
    /// The device and inode, where they can be known.
    pub identity: Option<(u64, u64)>,
}

/// The server's filesystem. A relative path is one in its data directory.
pub trait Files: Sync {
    /// The path in full, as far as that is known.
    fn locate(&self, path: &Path) -> PathBuf;

    fn pgdata(&self) -> PathBuf {
        self.locate(Path::new(""))
    }

    /// In any order; nothing if the directory is gone.
    fn list(&self, directory: &Path) -> Result<Vec<Stat>>;

    fn stat(&self, path: &Path) -> Result<Option<Stat>>;

    fn open(&self, path: &Path) -> Result<Option<Box<dyn SourceFile + '_>>>;

    /// How much to ask for at once.
    fn read_len(&self) -> usize;

    /// A small file, read at one go.
    fn read_small(&self, path: &Path) -> Result<Option<Vec<u8>>> {
        const LIMIT: usize = 4 << 20;
        let Some(file) = self.open(path)? else { return Ok(None) };
        let mut bytes = vec![0; LIMIT];
        match file.read(0, &mut bytes)? {
            Some(LIMIT) => {
                Err(Error::Failed(format!("{} is larger than {LIMIT} bytes", self.locate(path).display())))
            }
            len => Ok(len.map(|len| bytes[..len].to_vec())),
        }
    }

    /// `pg_control` and its bytes.
    fn control(&self) -> Result<(ControlFile, Vec<u8>)> {
        let path = Path::new(paths::CONTROL_FILE);
        settled_control(&self.pgdata(), || self.read_small(path))
    }
}

pub trait SourceFile: Send + Sync {
    /// Fills as much of `buffer` as the file has. `None` if the file has vanished.
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>>;
}

/// The connections of one backup.
pub(super) enum Reading<'a> {
    /// DIRECT or PRO, while an SQL session holds the backup open.
    Files(Server, &'a dyn Files, Source),
    /// The server sends everything itself. An SQL session, if one can be had, tells a little more.
    Base(Option<Server>, Replication),
}

impl Reading<'_> {
    pub(super) fn server(&self) -> Option<&Server> {
        match self {
            Reading::Files(server, ..) => Some(server),
            Reading::Base(server, _) => server.as_ref(),
        }
    }
}

/// Reads `pg_control`, and makes sure that it is this server's. A primary, its standbys and their
/// copies all share a system identifier; only the one directory follows this server's checkpoints.
pub(super) fn own_control(server: &Server, files: &dyn Files) -> Result<ControlFile> {
    let checkpoint = || server.value::<Lsn>("SELECT checkpoint_lsn FROM pg_control_checkpoint()");
    let before = checkpoint()?;
    let (control, _) = files.control()?;
    let after = checkpoint()?;
    let pid_file = files.read_small(Path::new(paths::PID_FILE))?;
    let pid_file = pid_file.and_then(|bytes| PidFile::parse(&bytes, Path::new("")));
    let Server { facts, port, .. } = *server;
    let is_own = control.system_id == facts.cluster.system_id
        && (before..=after).contains(&control.checkpoint_lsn)
        && control.running
        && control.in_recovery == facts.standby
        && pid_file.is_some_and(|file| file.port == Some(port));
    if is_own {
        return Ok(control);
    }
    Err(Error::refused(
        format!("{} is not the data directory of the server on port {port}", files.pgdata().display()),
        "-D and the connection options must name the same running server, not a copy or a standby of it",
    ))
}

fn direct_files<'a>(server: &Server, named: Option<&'a dyn Files>) -> Result<&'a dyn Files> {
    server.check_may_back_up()?;
    let hint = "give -D, or choose another source with -s";
    let files = named.ok_or_else(|| Error::refused("no data directory is named", hint))?;
    own_control(server, files).map(|_| files)
}

/// Connects for the source that is wanted, or else for the best that works, and runs `work` with it.
pub(super) fn with_source<T>(
    connector: &Connector,
    wanted: Option<Source>,
    direct: Option<&dyn Files>,
    work: impl FnOnce(Reading<'_>) -> Result<T>,
) -> Result<T> {
    let may_use = |source| wanted.is_none_or(|wanted| wanted == source);
    let pass_over = |source, why: Error| match wanted {
        None if !matches!(why, Error::Interrupted) => {
            let why = why.to_string();
            tracing::info!("Not using the source {source}: {}", why.lines().next().unwrap_or_default());
            Ok(())
        }
        _ => Err(why),
    };
    let server = match Server::connect(connector) {
        Ok(server) => server,
        // pg_hba.conf may admit this role for replication alone.
        Err(Error::Server(refusal)) if may_use(Source::Base) && is_shut_out(&refusal) => {
            let replication =
                connector.replication().map_err(|error| if wanted.is_some() { error } else { refusal })?;
            return work(Reading::Base(None, replication));
        }
        Err(error) => return Err(error),
    };
    if may_use(Source::Direct) {
        match direct_files(&server, direct) {
            Ok(files) => return work(Reading::Files(server, files, Source::Direct)),
            Err(why) => pass_over(Source::Direct, why)?,
        }
    }
    if may_use(Source::Pro) {
        match server.check_may_back_up().and_then(|()| SqlFiles::new(connector)) {
            Ok(files) => return work(Reading::Files(server, &files, Source::Pro)),
            Err(why) => pass_over(Source::Pro, why)?,
        }
    }
    work(Reading::Base(Some(server), connector.replication()?))
}
