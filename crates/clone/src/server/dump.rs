//! pg_dump on a copy. Like our own sessions, it is stopped by nothing that the application has set.

use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use pgthaw_pgclient::LocalSession;

use super::PrivateServer;
use super::survey::{unlogged_tables, warn_of_unlogged};
use crate::{Result, process};

impl PrivateServer {
    /// pg_dump looks for `-t orders` along the search path. Where the role has one of its own, which may be empty,
    /// this adds the one that other roles have in the database.
    fn wider_search_path(&self, session: &mut LocalSession) -> Result<Option<String>> {
        let query = format!(
            "SELECT setrole, substr(s, strpos(s, '=') + 1) FROM pg_db_role_setting, unnest(setconfig) s
             WHERE setrole IN (0, {}::oid) AND setdatabase IN (0, {}::oid) AND starts_with(s, 'search_path=')
             ORDER BY setrole DESC, setdatabase DESC",
            self.role.oid, self.database.oid
        );
        let rows = session.query(query)?;
        let (of_all, of_role): (Vec<_>, Vec<_>) = rows.iter().partition(|row| row.text(0) == b"0");
        let Some(own) = of_role.first() else { return Ok(None) };
        let usual = of_all.first().map_or(&b"\"$user\", public"[..], |row| row.text(1));
        let paths: Vec<&[u8]> = [own.text(1), usual].into_iter().filter(|path| !path.is_empty()).collect();
        Ok(String::from_utf8(paths.join(&b',')).ok())
    }

    /// The command, to which the user's arguments can be added. The user's own `PGOPTIONS` override ours.
    pub fn dump_command(&self) -> Result<Command> {
        let mut session = self.sessions.open(&self.database.name)?;
        let search_path = self.wider_search_path(&mut session)?;
        let mut settings = self.sessions.unhindered.clone();
        // The counts show afterwards which tables it has read.
        settings.extend([("client_encoding", &*self.database.encoding), ("track_counts", "on")]);
        settings.extend(search_path.as_deref().map(|path| ("search_path", path)));
        // pg_dump may be told to log in as a role that could not set them otherwise. This grant is in no dump.
        let names: Vec<String> = settings.iter().map(|(name, _)| format!("\"{name}\"")).collect();
        let grant = format!("GRANT SET ON PARAMETER {} TO PUBLIC", names.join(", "));
        session.query(grant)?;

        let mut options = OsString::new();
        for (name, value) in settings {
            options.push(format!("-c {name}={} ", value.replace('\\', "\\\\").replace(' ', "\\ ")));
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
        if self.has_lost_unlogged_rows() {
            warn_of_unlogged(&unlogged_tables(&mut session, "pg_stat_get_numscans(oid) > 0")?);
        }
        Ok(())
    }
}
