//! The options that say where the catalog is, and what opens it.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::{ArgMatches, Args};
use pgthaw_catalog::{Catalog, KeyFile, MARKER};
use pgthaw_storage::{
    Buffered, LocalStore, Patience, ReadOptions, S3Store, SftpHost, SftpStore, SshTarget, Store,
};

use super::kept::Kept;
use super::s3::{S3Args, S3Settings};
use super::ssh::{self, SshArgs};
use super::work::CommandThreads;
use super::{ReadCacheArgs, absolute_word};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::signals::STOP_WAITING;
use crate::values;

#[derive(Args)]
struct CatalogPath {
    /// The catalog: a directory, s3://BUCKET/PREFIX or sftp://USER@HOST:PORT/PATH
    #[arg(short = 'B', long, env = "BACKUP_PATH", value_name = "CATALOG", hide_env_values = true)]
    backup_path: Option<PathBuf>,
}

#[derive(Args)]
pub struct CatalogArgs {
    // The default of -j depends on this and on --s3.
    #[command(flatten)]
    path: Kept<CatalogPath>,
    /// The secret of an encrypted catalog
    #[arg(
        long,
        env = "PGTHAW_KEY_FILE",
        hide_env_values = true,
        value_name = "FILE",
        help_heading = "Storage"
    )]
    key_file: Option<std::ffi::OsString>,
    /// The size of each read from and write to the catalog; 0 leaves that to pgthaw
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_size: Option<usize>,
    /// The same for reads alone
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_read_size: Option<usize>,
    /// The same for writes alone
    #[arg(long, value_name = "BYTES", value_parser = values::buffer_size, help_heading = "Storage")]
    buffer_write_size: Option<usize>,
    /// How long throttling or an outage of S3 or SFTP is waited out [default: 2min]
    #[arg(long, env = "PGTHAW_RETRY_FOR", hide_env_values = true, value_name = "DURATION", value_parser = values::seconds, help_heading = "Storage")]
    retry_for: Option<Duration>,
    #[command(flatten)]
    s3: Kept<S3Args>,
    #[command(flatten)]
    ssh: SshArgs,
    #[command(flatten)]
    threads: CommandThreads,
    #[arg(skip)]
    place: OnceCell<Place>,
}

enum Place {
    Local(PathBuf),
    S3(S3Settings),
    /// With whether `--remote-host` has named the host.
    Sftp(SshTarget, PathBuf, bool),
}

/// What a store is opened for.
#[derive(Clone, Copy)]
pub enum Use<'a> {
    /// Making a catalog, where a host that does not answer is most likely misnamed.
    Init,
    Work,
    /// Only a remote store uses the cache.
    Mount(&'a ReadCacheArgs),
}

fn as_url(path: &Path) -> Option<(String, &str)> {
    let (scheme, rest) = path.to_str()?.split_once("://")?;
    scheme.chars().all(|c| c.is_ascii_alphanumeric()).then(|| (scheme.to_ascii_lowercase(), rest))
}

fn is_local_catalog(path: &Path) -> bool {
    path.join(MARKER).try_exists().is_ok_and(|exists| exists)
}

/// For options of other groups, whose defaults depend on it.
pub fn is_on_s3(matches: &ArgMatches) -> bool {
    let path = matches.try_get_one::<PathBuf>("backup_path").ok().flatten();
    matches.try_contains_id("s3").is_ok_and(|is_given| is_given)
        || path.and_then(|path| as_url(path)).is_some_and(|url| url.0 == "s3")
}

fn catalog_here() -> Option<PathBuf> {
    Some(PathBuf::from(".")).filter(|here| is_local_catalog(here))
}

/// Where log files go unless a directory is named: into a local catalog, or else the user's own directory.
pub fn default_log_directory(matches: &ArgMatches) -> Option<(PathBuf, bool)> {
    let innermost = std::iter::successors(Some(matches), |matches| Some(matches.subcommand()?.1)).last()?;
    let named = innermost.try_get_one::<PathBuf>("backup_path").ok()?.cloned().or_else(catalog_here)?;
    let path = &*named;
    let has_host = innermost.try_contains_id("remote_host").is_ok_and(|is_given| is_given);
    let is_remote = as_url(path).is_some() || is_on_s3(innermost) || has_host && !is_local_catalog(path);
    let home =
        if is_remote { pgthaw_clone::clones::state_directory() } else { std::path::absolute(path).ok()? };
    Some((home.join("log"), is_remote))
}

impl CatalogArgs {
    fn locate(&self) -> Result<Place> {
        let missing = || Error::Usage("no catalog is named\nhint: give -B, or set BACKUP_PATH".into());

        let path = self.path.0.backup_path.clone().or_else(catalog_here).ok_or_else(missing)?;
        let url = as_url(&path);
        let place = match (url.as_ref().map(|(scheme, rest)| (&**scheme, *rest)), self.ssh.typed()) {
            (Some(("s3", rest)), _) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                Place::S3(self.s3.0.resolve(Some(bucket), prefix)?)
            }
            (None, _) if self.s3.0.is_chosen() => {
                Place::S3(self.s3.0.resolve(None, &path.to_string_lossy())?)
            }
            _ if self.s3.0.is_chosen() || self.s3.0.has_settings() => {
                return Err(Error::Usage(
                    "the S3 options need a catalog in a bucket\nhint: give -B s3://BUCKET/PREFIX, or --s3"
                        .into(),
                ));
            }
            (Some(("sftp", rest)), _) => {
                self.ssh.of_url(rest).map(|(target, root)| Place::Sftp(target, root, false))?
            }
            (Some((scheme, _)), _) => {
                return Err(Error::Usage(format!(
                    "-B takes a directory, s3:// or sftp://, but not {scheme}://"
                )));
            }
            (None, Some(target)) if !is_local_catalog(&path) => Place::Sftp(target, path, true),
            (None, _) => Place::Local(path),
        };
        if let Some(target) = self.ssh.typed() {
            let whose = if matches!(place, Place::Sftp(.., true)) { "catalog" } else { "database" };
            tracing::info!("--remote-host names the {whose}'s host, {}", target.host);
        }
        Ok(place)
    }

    fn place(&self) -> Result<&Place> {
        self.place.get().map_or_else(|| self.locate().map(|place| self.place.get_or_init(|| place)), Ok)
    }

    fn key_path(&self) -> Option<&Path> {
        self.key_file.as_deref().filter(|path| !path.is_empty()).map(Path::new)
    }

    pub fn key(&self) -> Result<Option<KeyFile>> {
        Ok(self.key_path().map(|path| KeyFile::read(path, KeyFile::MIN_LEN)).transpose()?)
    }

    pub fn patience(&self) -> Patience {
        let usual = Patience::default();
        Patience {
            retry_for: self.retry_for.unwrap_or(usual.retry_for),
            interrupted: STOP_WAITING.clone(),
            ..usual
        }
    }

    /// The catalog's bytes as they are stored.
    pub fn store(&self, usage: Use<'_>) -> Result<Arc<dyn Store>> {
        let [read_len, write_len] =
            [self.buffer_read_size, self.buffer_write_size].map(|len| len.or(self.buffer_size).unwrap_or(0));
        let reading = || {
            let cache = if let Use::Mount(cache) = usage { cache.open()? } else { None };
            Ok::<_, Error>(ReadOptions { request_len: read_len, cache })
        };
        let patience = Patience {
            bounds_reads: matches!(usage, Use::Mount(_)),
            doubts_address: matches!(usage, Use::Init),
            ..self.patience()
        };
        Ok(match self.place()? {
            Place::Local(path) if read_len + write_len == 0 => Arc::new(LocalStore::new(path)?),
            Place::Local(path) => {
                Arc::new(Buffered { inner: Arc::new(LocalStore::new(path)?), read_len, write_len })
            }
            Place::S3(settings) => {
                Arc::new(S3Store::new(settings.options(write_len, self.threads.0, patience)?, reading()?)?)
            }
            Place::Sftp(target, root, _) => Arc::new(SftpStore::new(
                SftpHost::new(target.clone(), patience)?,
                root,
                reading()?,
                write_len,
            )),
        })
    }

    pub fn open(&self, usage: Use<'_>) -> Result<Catalog> {
        let key = self.key()?;
        Ok(Catalog::open(self.store(usage)?, key.as_ref())?)
    }

    /// Where the data directory is, unless it is on this machine.
    pub fn database_host(&self, config: &Config) -> Result<Option<SshTarget>> {
        match self.place.get() {
            Some(Place::Sftp(.., true)) => Ok(None),
            place => self.ssh.database_host(config, matches!(place, Some(Place::Sftp(..)))),
        }
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        let reach_catalog =
            matches!(self.place()?, Place::Sftp(.., by_flag) if *by_flag || !self.ssh.names_host());
        self.ssh.save(config, reach_catalog)
    }

    pub fn key_words(&self) -> Result<Vec<String>> {
        self.key_path().iter().map(|path| Ok(format!("--key-file={}", absolute_word(path)?))).collect()
    }

    fn patience_words(&self) -> Vec<String> {
        self.retry_for.iter().map(|time| format!("--retry-for={}ms", time.as_millis())).collect()
    }

    /// Options that open this catalog from any directory. They hold no secret.
    pub fn words(&self) -> Result<Vec<String>> {
        let place = match self.place()? {
            Place::Local(path) => vec!["-B".into(), absolute_word(path)?],
            Place::S3(settings) => settings.words()?,
            Place::Sftp(target, root, _) => ssh::words(target, root),
        };
        Ok([place, self.key_words()?, self.patience_words()].concat())
    }

    /// The same for a restored server, which may be on another host.
    pub fn words_for_server(&self, config: &Config) -> Result<Vec<String>> {
        let (target, root) = match self.place()? {
            Place::Local(path) => (self.ssh.archive_target(config, None)?, absolute_word(path)?.into()),
            Place::Sftp(target, root, _) => (self.ssh.archive_target(config, Some(target))?, root.clone()),
            Place::S3(_) if self.ssh.names_archive() => {
                return Err(Error::Usage(
                    "--archive-host, --archive-port and --archive-user are not for S3".into(),
                ));
            }
            Place::S3(_) => (None, PathBuf::new()),
        };
        target.map_or_else(
            || self.words(),
            |target| Ok([ssh::words(&target, &root), self.key_words()?, self.patience_words()].concat()),
        )
    }

    /// What the process that is given those options needs in its environment.
    pub fn secrets_left_out(&self) -> Option<&'static str> {
        match self.place.get()? {
            Place::S3(settings) if settings.has_keys_from_environment() => {
                Some("the S3 keys, unless they are in --s3-config-file,")
            }
            Place::Sftp(target, ..) if target.password.is_some() => Some("PGTHAW_SSH_PASSWORD"),
            _ => None,
        }
    }
}
