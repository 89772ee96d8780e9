//! The options that say where the catalog is, and what opens it.

use std::cell::OnceCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use clap::Args;
use pgthaw_catalog::{Catalog, KeyFile};
use pgthaw_storage::{LocalStore, Patience, ReadOptions, S3Store, SftpHost, SftpStore, SshTarget, Store};

use super::absolute_word;
use super::cache::ReadCacheArgs;
use super::place::{as_url, catalog_here, is_local_catalog};
use super::s3::{S3Args, S3Settings};
use super::ssh::{self, SshArgs};
use super::threads::{Kept, ThreadArgs};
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
    #[arg(long, value_name = "FILE", help_heading = "Storage")]
    #[arg(env = "PGTHAW_KEY_FILE", hide_env_values = true)]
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
    threads: ThreadArgs<()>,
    #[arg(skip)]
    place: OnceCell<Place>,
}

enum Place {
    Local(PathBuf),
    S3(S3Settings),
    Sftp(SshTarget, PathBuf, NamedBy),
}

/// What has named the catalog's host.
#[derive(Clone, Copy, PartialEq, Eq)]
enum NamedBy {
    Url,
    RemoteHost,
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

impl CatalogArgs {
    fn locate(&self) -> Result<Place> {
        let missing = || Error::usage("no catalog is named\nhint: give -B, or set BACKUP_PATH");
        let path = self.path.0.backup_path.clone().or_else(catalog_here).ok_or_else(missing)?;
        let url = as_url(&path);
        let s3 = &self.s3.0;
        let place = match (url.as_ref().map(|(scheme, rest)| (&**scheme, *rest)), self.ssh.typed()) {
            (Some(("s3", rest)), _) => {
                let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
                Place::S3(s3.resolve(Some(bucket), prefix)?)
            }
            (None, _) if s3.is_chosen() => Place::S3(s3.resolve(None, &path.to_string_lossy())?),
            _ if s3.is_chosen() || s3.has_settings() => {
                let why =
                    "the S3 options need a catalog in a bucket\nhint: give -B s3://BUCKET/PREFIX, or --s3";
                return Err(Error::usage(why));
            }
            (Some(("sftp", rest)), _) => {
                self.ssh.of_url(rest).map(|(target, root)| Place::Sftp(target, root, NamedBy::Url))?
            }
            (Some((scheme, _)), _) => {
                let why = format!("-B takes a directory, s3:// or sftp://, but not {scheme}://");
                return Err(Error::Usage(why));
            }
            (None, Some(host)) if !is_local_catalog(&path) => Place::Sftp(host, path, NamedBy::RemoteHost),
            (None, _) => Place::Local(path),
        };
        if let Some(target) = self.ssh.typed() {
            let whose =
                if matches!(place, Place::Sftp(.., NamedBy::RemoteHost)) { "catalog" } else { "database" };
            tracing::info!("--remote-host names the {whose}'s host, {}", target.host);
        }
        Ok(place)
    }

    fn place(&self) -> Result<&Place> {
        if let Some(place) = self.place.get() {
            return Ok(place);
        }
        let place = self.locate()?;
        Ok(self.place.get_or_init(|| place))
    }

    fn key_path(&self) -> Option<&Path> {
        self.key_file.as_deref().filter(|path| !path.is_empty()).map(Path::new)
    }

    pub fn key(&self) -> Result<Option<KeyFile>> {
        Ok(self.key_path().map(|path| KeyFile::read(path, KeyFile::MIN_LEN)).transpose()?)
    }

    pub fn patience(&self) -> Patience {
        let usual = Patience::default();
        let retry_for = self.retry_for.unwrap_or(usual.retry_for);
        Patience { retry_for, interrupted: STOP_WAITING.clone(), ..usual }
    }

    /// The catalog's bytes as they are stored.
    pub fn store(&self, usage: Use<'_>) -> Result<Arc<dyn Store>> {
        let read_len = self.buffer_read_size.or(self.buffer_size).unwrap_or(0);
        let write_len = self.buffer_write_size.or(self.buffer_size).unwrap_or(0);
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
            Place::Local(path) => Arc::new(LocalStore::new(path)?.buffered(read_len, write_len)),
            Place::S3(settings) => {
                let options = settings.options(write_len, self.threads.count, patience)?;
                Arc::new(S3Store::new(options, reading()?)?)
            }
            Place::Sftp(target, root, _) => {
                let host = SftpHost::new(target.clone(), patience)?;
                Arc::new(SftpStore::new(host, root, reading()?, write_len))
            }
        })
    }

    pub fn open(&self, usage: Use<'_>) -> Result<Catalog> {
        let key = self.key()?;
        Ok(Catalog::open(self.store(usage)?, key.as_ref())?)
    }

    /// Where the data directory is, unless it is on this machine.
    pub fn database_host(&self, config: &Config) -> Result<Option<SshTarget>> {
        match self.place.get() {
            Some(Place::Sftp(.., NamedBy::RemoteHost)) => Ok(None),
            place => self.ssh.database_host(config, matches!(place, Some(Place::Sftp(..)))),
        }
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        let is_for_catalog = match self.place()? {
            Place::Sftp(.., named_by) => *named_by == NamedBy::RemoteHost || !self.ssh.names_host(),
            _ => false,
        };
        self.ssh.save(config, is_for_catalog)
    }

    pub fn key_words(&self) -> Result<Vec<String>> {
        self.key_path().iter().map(|path| Ok(format!("--key-file={}", absolute_word(path)?))).collect()
    }

    /// Adds the options that do not depend on where the catalog is.
    fn words_after(&self, mut words: Vec<String>) -> Result<Vec<String>> {
        words.extend(self.key_words()?);
        words.extend(self.retry_for.map(|time| format!("--retry-for={}ms", time.as_millis())));
        Ok(words)
    }

    /// Options that open this catalog from any directory. They hold no secret.
    pub fn words(&self) -> Result<Vec<String>> {
        let place = match self.place()? {
            Place::Local(path) => vec!["-B".into(), absolute_word(path)?],
            Place::S3(settings) => settings.words()?,
            Place::Sftp(target, root, _) => ssh::words(target, root),
        };
        self.words_after(place)
    }

    /// The same for a restored server, which may be on another host.
    pub fn words_for_server(&self, config: &Config) -> Result<Vec<String>> {
        let (target, root) = match self.place()? {
            Place::Local(path) => (self.ssh.archive_target(config, None)?, absolute_word(path)?.into()),
            Place::Sftp(target, root, _) => (self.ssh.archive_target(config, Some(target))?, root.clone()),
            Place::S3(_) if self.ssh.names_archive() => {
                return Err(Error::usage("--archive-host, --archive-port and --archive-user are not for S3"));
            }
            Place::S3(_) => (None, PathBuf::new()),
        };
        let Some(target) = target else { return self.words() };
        self.words_after(ssh::words(&target, &root))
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
