//! pg_dump on a copy. Like our own sessions, it is stopped by nothing that the application has set.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use super::PrivateServer;
use crate::{Result, process};

impl PrivateServer {
    /// The command, to which the user's arguments can be added. The user's own `PGOPTIONS` override ours.
    pub fn dump_command(&self) -> Result<Command> {
        // The counts show afterwards which tables it has read.
        let own = [("client_encoding", &*self.database.encoding), ("track_counts", "on")];
        let settings = [&self.sessions.unhindered[..], &own].concat();
        // pg_dump may be told to log in as a role that could not set them otherwise. This grant is in no dump.
        let names: Vec<String> = settings.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        let grant = format!("GRANT SET ON PARAMETER {} TO PUBLIC", names.join(", "));
        self.sessions.open(&self.database.name)?.query(grant)?;

        let mut options = OsString::new();
        for (name, value) in settings {
            options.push(format!("-c {name}={} ", value.replace(' ', "\\ ")));
        }
        options.extend(std::env::var_os("PGOPTIONS"));
        let mut command = self.command(self.program("pg_dump").as_os_str());
        command.env("PGOPTIONS", options);
        Ok(command)
    }

    /// Says what pg_dump could not: that a table in its output is empty for being unlogged, or what this machine
    /// lacks that may have made it fail.
    pub fn explain_dump(&self, has_succeeded: bool) -> Result<()> {
        let mut session = self.sessions.open(&self.database.name)?;
        if !has_succeeded {
            for (lack, consequence) in self.lacks_in_database(&mut session)? {
                lack.warn(consequence);
            }
            return Ok(());
        }
        // A session's counts are in once it has gone.
        let others =
            "SELECT FROM pg_stat_activity WHERE backend_type = 'client backend' AND pid <> pg_backend_pid()";
        process::wait_until(Duration::from_secs(5), || {
            session.query(others).ok().is_none_or(|rows| rows.is_empty())
        });
        self.warn_of_unlogged_tables(&mut session, "pg_stat_get_numscans(oid) > 0")
    }
}
