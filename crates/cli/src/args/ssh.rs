//! The options for SSH, which reaches either the catalog's host or the database's.

use std::path::{Path, PathBuf};

use clap::Args;
use pgthaw_storage::SshTarget;

use crate::config::Config;
use crate::error::{Error, Result};

fn port(text: &str) -> Result<u16, &'static str> {
    text.trim().parse().ok().filter(|port| *port > 0).ok_or("expected a port from 1 to 65535")
}

/// Splits as a shell would. The paths of keys and settings are fixed now, as `ssh` may run in another directory.
fn arguments(text: &str) -> Result<Vec<String>, &'static str> {
    let mut words = shlex::split(text).ok_or("a quote is not closed")?;
    for at in 1..words.len() {
        if matches!(&*words[at - 1], "-i" | "-F") && Path::new(&words[at]).exists() {
            words[at] = super::absolute_word(words[at].as_ref()).map_err(|_| "a path is not UTF-8")?;
        }
    }
    Ok(words)
}

fn joined(words: &[String]) -> String {
    shlex::try_join(words.iter().map(String::as_str)).unwrap_or_default()
}

#[derive(Args)]
pub struct SshArgs {
    /// The catalog's host; or the database's, if -B is a URL or a catalog on this machine
    #[arg(long, value_name = "HOST", help_heading = "SSH")]
    remote_host: Option<String>,
    /// Its SSH port [default: as ssh has it]
    #[arg(long, value_name = "PORT", value_parser = port, help_heading = "SSH")]
    remote_port: Option<u16>,
    /// The user there [default: as ssh has it]
    #[arg(long, value_name = "USER", help_heading = "SSH")]
    remote_user: Option<String>,
    /// Further arguments for ssh
    #[arg(long, value_name = "ARGUMENTS", value_parser = arguments, allow_hyphen_values = true, help_heading = "SSH")]
    ssh_options: Option<::std::vec::Vec<String>>,
    /// The password; other users can see a command line, but not the variable
    #[arg(long, value_name = "PASSWORD", allow_hyphen_values = true, help_heading = "SSH")]
    #[arg(env = "PGTHAW_SSH_PASSWORD", hide_env_values = true)]
    ssh_password: Option<String>,
    /// Where a restored server finds this catalog
    #[arg(long, value_name = "HOST", help_heading = "SSH")]
    archive_host: Option<String>,
    /// The SSH port there
    #[arg(long, value_name = "PORT", value_parser = port, help_heading = "SSH")]
    archive_port: Option<u16>,
    /// The user there
    #[arg(long, value_name = "USER", help_heading = "SSH")]
    archive_user: Option<String>,
    /// Does nothing: no program of ours runs on the other host
    #[arg(long, value_name = "PATH", help_heading = "SSH")]
    remote_path: Option<PathBuf>,
}

/// Options that name a catalog on another host, without its password.
pub fn words(target: &SshTarget, root: &Path) -> Vec<String> {
    let mut words = vec!["-B".into(), target.url(root)];
    if !target.options.is_empty() {
        words.push(format!("--ssh-options={}", joined(&target.options)));
    }
    words
}

impl SshArgs {
    fn on(&self, host: &str) -> SshTarget {
        SshTarget {
            host: host.into(),
            port: self.remote_port,
            user: self.remote_user.clone(),
            options: self.ssh_options.clone().unwrap_or_default(),
            password: self.ssh_password.clone(),
        }
    }

    /// What `--remote-host` names.
    pub fn typed(&self) -> Option<SshTarget> {
        self.remote_host.as_deref().filter(|host| !host.is_empty()).map(|host| self.on(host))
    }

    /// The host and path of `sftp://[user@]host[:port]/path`, given without its scheme.
    pub fn of_url(&self, url: &str) -> Result<(SshTarget, PathBuf)> {
        let hint = "write sftp://user@host:port/path";
        let wrong = |why: &str| Error::Usage(format!("the catalog's URL {why}\nhint: {hint}"));
        let (authority, path) = url.split_once('/').ok_or_else(|| wrong("has no path"))?;
        let (user, address) =
            authority.rsplit_once('@').map_or((None, authority), |(user, rest)| (Some(user), rest));
        let (host, number) = super::split_port(address);
        if host.is_empty() || user.is_some_and(|user| user.contains(':')) {
            return Err(wrong("needs a host, and must hold no password"));
        }
        let mut target = self.on(host);
        if self.remote_host.is_some() {
            // These options are for that host.
            target.port = None;
            target.user = None;
        }
        target.port = number.map(port).transpose().map_err(|_| wrong("has no valid port"))?.or(target.port);
        target.user = user.map(Into::into).or(target.user);
        Ok((target, path.strip_prefix("~/").map_or_else(|| Path::new("/").join(path), Into::into)))
    }

    /// For when `--remote-host` does not name the catalog's host. What is typed for that host is not tried on this.
    pub fn database_host(&self, config: &Config, catalog_is_on_sftp: bool) -> Result<Option<SshTarget>> {
        let host = self.remote_host.clone().or(config.get("remote-host")?).filter(|host| !host.is_empty());
        let Some(host) = host else { return Ok(None) };
        let typed = match (catalog_is_on_sftp, self.names_host()) {
            (false, _) => self.on(&host),
            (true, true) => SshTarget { password: None, ..self.on(&host) },
            (true, false) => SshTarget { host, ..Default::default() },
        };
        let options = Some(typed.options.clone()).filter(|options| !options.is_empty());
        Ok(Some(SshTarget {
            port: typed.port.or(config.get_with("remote-port", port)?),
            user: typed.user.or(config.get("remote-user")?),
            options: options.or(config.get_with("ssh-options", arguments)?).unwrap_or_default(),
            ..typed
        }))
    }

    /// How a restored server reaches the catalog, which this process reaches through `ours` or directly.
    pub fn archive_target(&self, config: &Config, ours: Option<&SshTarget>) -> Result<Option<SshTarget>> {
        let host = self.archive_host.clone().or(config.get("archive-host")?).filter(|host| !host.is_empty());
        let named = host.map(|host| SshTarget { port: None, user: None, ..self.on(&host) });
        let port = config.get_with("archive-port", port)?;
        let user = config.get("archive-user")?;
        match named.or(ours.cloned()) {
            None if self.names_archive() => {
                Err(Error::usage("--archive-port and --archive-user need --archive-host"))
            }
            target => Ok(target.map(|target| SshTarget {
                port: self.archive_port.or(port).or(target.port),
                user: self.archive_user.clone().or(user).or(target.user),
                ..target
            })),
        }
    }

    pub fn names_host(&self) -> bool {
        self.remote_host.is_some()
    }

    pub fn names_archive(&self) -> bool {
        self.archive_host.as_ref().is_some_and(|host| !host.is_empty())
            || self.archive_port.is_some()
            || self.archive_user.is_some()
    }

    /// Options that reach the catalog's own host are not saved: they are no setting of an instance.
    pub fn save(&self, config: &mut Config, is_for_catalog: bool) -> Result<()> {
        if !is_for_catalog {
            config.set("remote-host", self.remote_host.as_ref())?;
            config.set("remote-port", self.remote_port)?;
            config.set("remote-user", self.remote_user.as_ref())?;
            config.set("ssh-options", self.ssh_options.as_deref().map(joined))?;
        }
        config.set("archive-host", self.archive_host.as_ref())?;
        config.set("archive-port", self.archive_port)?;
        config.set("archive-user", self.archive_user.as_ref())
    }
}
