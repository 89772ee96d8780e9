//! The options of the commands that mount a backup, or run a server on one.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use clap::Args;
use nix::unistd::{Uid, User};
use pgthaw_catalog::Text;
use pgthaw_clone::{ConfigMode, ImageOptions, Isolation, Listen, Owner, ServerOptions, Setting, Task};
use pgthaw_engine::IoContext;

use super::TargetArgs;
use crate::error::{Error, Result};
use crate::values;

fn owner(text: &str) -> Result<Owner, &'static str> {
    let by_number = || User::from_uid(Uid::from_raw(text.parse().ok()?)).ok()?;
    let user = User::from_name(text).ok().flatten().or_else(by_number).ok_or("there is no such user")?;
    Ok(Owner { uid: user.uid, gid: user.gid })
}

#[derive(Args)]
#[command(next_help_heading = "The copy")]
#[group(id = "image")]
pub struct ImageArgs {
    /// How much memory holds changed pages before they spill to disk [default: 128]
    #[arg(long, value_name = "MB", value_parser = values::megabytes)]
    cache_swap_size: Option<u64>,
    /// How much memory holds decompressed pages of the backup [default: 128]
    #[arg(long, value_name = "MB", value_parser = values::megabytes)]
    cache_size: Option<u64>,
    /// Where changed pages spill [default: $TMPDIR, or /var/tmp]
    #[arg(long, value_name = "DIRECTORY")]
    pub cache_dir: Option<PathBuf>,
    /// As root, the user who runs the server
    #[arg(long, value_name = "USER", value_parser = owner)]
    owner: Option<Owner>,
    /// Give the server a setting; may be repeated
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<Setting>,
}

impl ImageArgs {
    pub fn options(&self, config: ConfigMode) -> Result<ImageOptions> {
        const DEFAULT_CACHE: u64 = 128 << 20;
        let directory = self.cache_dir.clone().unwrap_or_else(pgthaw_clone::temporary_directory);
        Ok(ImageOptions {
            owner: self.owner.unwrap_or_else(Owner::current),
            cache_bytes: self.cache_size.unwrap_or(DEFAULT_CACHE),
            overlay_bytes: self.cache_swap_size.unwrap_or(DEFAULT_CACHE),
            cache_directory: std::path::absolute(&directory).doing("resolve", &directory)?,
            persist: false,
            config,
            settings: self.set.clone(),
            installation: None,
        })
    }
}

#[derive(Args)]
#[group(id = "server")]
pub struct ServerArgs {
    #[command(flatten)]
    pub image: ImageArgs,
    /// The directory of PostgreSQL's programs [default: the right version on PATH, or where packages put it]
    #[arg(long, value_name = "DIRECTORY")]
    pg_bin: Option<PathBuf>,
    /// Also listen on TCP, with a generated password; port 0 is any free one
    #[arg(long, value_name = "ADDRESS:PORT")]
    listen: Option<Listen>,
    /// Restore into a temporary directory instead of mounting
    #[arg(long)]
    pub no_fuse: bool,
    /// Add the server's log to this file
    #[arg(long, value_name = "FILE")]
    server_log: Option<PathBuf>,
}

pub const ISOLATE_VARIABLE: &str = "PGTHAW_ISOLATE";

/// An empty variable is as good as none. Any other that is not understood is an error, never a no.
pub fn switch(text: &str) -> Result<bool, &'static str> {
    if text.trim().is_empty() { Ok(false) } else { values::boolean(text.trim()) }
}

#[derive(Args)]
pub struct IsolateArgs {
    /// Keep the server and its children from opening any connection; fail if the kernel cannot
    #[arg(long, env = ISOLATE_VARIABLE, hide_env_values = true, value_parser = switch, help_heading = "The copy")]
    pub isolate: bool,
}

/// For the commands whose server is the user's to use.
#[derive(Args)]
pub struct ClientArgs {
    #[command(flatten)]
    pub server: ServerArgs,
    /// The role that the command, the URL and TCP get [default: the oldest superuser]
    #[arg(short = 'U', long, alias = "username", value_name = "ROLE", help_heading = "The copy")]
    pguser: Option<OsString>,
    /// Roll back the source's prepared transactions, which frees their locks
    #[arg(long, help_heading = "The copy")]
    rollback_prepared: bool,
    #[command(flatten)]
    isolation: IsolateArgs,
    #[command(flatten)]
    pub target: TargetArgs,
}

impl ClientArgs {
    pub fn options(&self, task: Task, database: Option<OsString>) -> Result<ServerOptions> {
        let mut options = self.server.options(task)?;
        let name = |typed: OsString| Text(typed.into_vec());
        options.database = database.map(name);
        options.role = self.pguser.clone().map(name);
        options.roll_back_prepared |= self.rollback_prepared;
        if self.isolation.isolate {
            options.isolation = Isolation::Required;
        }
        Ok(options)
    }
}

impl ServerArgs {
    /// A server for our own work is sealed, and no prepared transaction holds it up.
    pub fn options(&self, task: Task) -> Result<ServerOptions> {
        let is_own = task != Task::Serve;
        let absolute = |path: &PathBuf| std::path::absolute(path).doing("resolve", path);
        let mut image = self.image.options(ConfigMode::Private(task))?;
        if image.owner.uid.is_root() {
            let refusal =
                || Error::usage("PostgreSQL does not run as root\nhint: name another user with --owner");
            if self.image.owner.is_some() {
                return Err(refusal());
            }
            image.owner = owner("postgres").or_else(|_| owner("nobody")).map_err(|_| refusal())?;
        }
        Ok(ServerOptions {
            image,
            pg_bin: self.pg_bin.clone(),
            no_fuse: self.no_fuse,
            listen: self.listen.clone(),
            isolation: if is_own { Isolation::IfPossible } else { Isolation::Off },
            roll_back_prepared: is_own,
            database: None,
            role: None,
            log: self.server_log.as_ref().map(absolute).transpose()?,
        })
    }
}
