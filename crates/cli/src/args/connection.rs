//! The options that say how to reach the server.

use std::io::IsTerminal;
use std::sync::Arc;

use clap::Args;
use pgthaw_engine::Monitor;
use pgthaw_engine::datadir::PidFile;
use pgthaw_pgclient::{Connector, Keywords, PasswordPrompt, Settings};

use super::DataDirectory;
use crate::config::Config;
use crate::error::{Error, Result};

#[derive(Args)]
#[command(next_help_heading = "Connection")]
pub struct ConnectionArgs {
    /// The database to connect to, or a connection string or URI [env: PGDATABASE]
    #[arg(short = 'd', long, value_name = "DATABASE")]
    pgdatabase: Option<String>,
    /// The server's host, or its socket's directory [env: PGHOST]
    #[arg(short = 'h', long, value_name = "HOST")]
    pghost: Option<String>,
    /// The server's port [env: PGPORT]
    #[arg(short = 'p', long, value_name = "PORT")]
    pgport: Option<String>,
    /// The role to connect as [env: PGUSER]
    #[arg(short = 'U', long, value_name = "ROLE")]
    pguser: Option<String>,
    /// Never ask for a password
    #[arg(short = 'w', long, conflicts_with = "password")]
    no_password: bool,
    /// Ask for a password before connecting
    #[arg(short = 'W', long)]
    password: bool,
}

fn keywords([host, port, user, database]: [Option<String>; 4]) -> Result<Keywords> {
    let mut keywords = Keywords::default();
    for (keyword, value) in [("host", host), ("port", port), ("user", user)] {
        keywords.set(keyword, &value.unwrap_or_default())?;
    }
    keywords.set_database(&database.unwrap_or_default())?;
    Ok(keywords)
}

/// The socket's directory and the port of a server that runs in this data directory on this machine.
fn running_server(pgdata: &DataDirectory) -> Option<(String, u16)> {
    if pgdata.host.is_some() {
        return None;
    }
    let server = PidFile::read(&std::path::absolute(pgdata.path.as_ref()?).ok()?)?;
    Some((server.socket_directory?.to_str()?.to_owned(), server.port?))
}

impl ConnectionArgs {
    fn typed(&self) -> Result<Keywords> {
        keywords([self.pghost.clone(), self.pgport.clone(), self.pguser.clone(), self.pgdatabase.clone()])
    }

    /// Where nothing says how to reach the server, the running server's own `postmaster.pid` does, or its host.
    pub fn connector(&self, config: &Config, pgdata: &DataDirectory, monitor: &Monitor) -> Result<Connector> {
        let mut typed = self.typed()?;
        let host = config.get("pghost")?.or(pgdata.host.as_ref().map(|remote| remote.host.clone()));
        let saved =
            keywords([host, config.get("pgport")?, config.get("pguser")?, config.get("pgdatabase")?])?;
        let local = running_server(pgdata);
        let ask = |user: &str| rpassword::prompt_password(format!("Password for user {user}: ")).ok();
        if self.password {
            let settings = Settings::resolve(typed.clone(), saved.clone(), local.clone())?;
            let password = ask(settings.user()).or_else(|| std::io::stdin().lines().next()?.ok());
            let why = "there is no terminal to ask for a password, and none on stdin";
            typed.set("password", &password.ok_or(Error::Failed(why.into()))?)?;
        }
        let prompt =
            (!self.no_password && std::io::stdin().is_terminal()).then(|| Arc::new(ask) as PasswordPrompt);
        Ok(Connector::new(Settings::resolve(typed, saved, local)?, prompt, monitor.interrupted.clone())?)
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        let typed = self.typed()?;
        if typed.get("password").or(typed.get("sslpassword")).is_some() {
            return Err(Error::usage("a password is never saved in the catalog\nhint: put it in ~/.pgpass"));
        }
        config.set("pgdatabase", self.pgdatabase.as_ref())?;
        config.set("pghost", self.pghost.as_ref())?;
        config.set("pgport", self.pgport.as_ref())?;
        config.set("pguser", self.pguser.as_ref())
    }
}
