//! What the chosen database of a running copy needs of this machine, beyond the configuration files.

use pgthaw_pgclient::LocalSession;
use pgthaw_pgformat::text::escaped;

use super::PrivateServer;
use super::session::{literal, names};
use crate::host::library::{self, Libraries};
use crate::host::zone::{self, Zone};
use crate::host::{Lack, locale, stored};
use crate::{Result, Setting, Task};

/// One setting of `ALTER ROLE` or `ALTER DATABASE`.
struct StoredSetting {
    /// Zero stands for every database, or every role.
    database: u32,
    role: u32,
    /// Its place in the array of that pair, from 1.
    position: u32,
    name: String,
    value: String,
}

impl StoredSetting {
    /// Those that can name something of the machine. Of two with one name, the later overrides the earlier.
    fn all(session: &mut LocalSession) -> Result<Vec<Self>> {
        let query = "SELECT setdatabase, setrole, n, s FROM pg_db_role_setting, unnest(setconfig) WITH ORDINALITY u (s, n)
                     WHERE lower(split_part(s, '=', 1)) ~ '^(timezone$|lc_)|_preload_libraries$' ORDER BY setrole, setdatabase";
        let mut settings = Vec::new();
        for row in session.query(query)? {
            let Some((name, value)) = stored::split(&escaped(row.text(3))) else { continue };
            let position = row.get(2)?;
            settings.push(Self { database: row.get(0)?, role: row.get(1)?, position, name, value });
        }
        Ok(settings)
    }

    fn change(&self, session: &mut LocalSession, value: &str) -> Result<()> {
        let Self { database, role, position, name, .. } = self;
        let entry = escaped(&literal(format!("{name}={value}").as_bytes()));
        session.query(format!(
            "UPDATE pg_db_role_setting SET setconfig[{position}] = {entry} WHERE setdatabase = {database} AND setrole = {role}"
        ))?;
        Ok(())
    }
}

impl PrivateServer {
    fn libraries(&self, session: &mut LocalSession) -> Result<Libraries> {
        let search_path = escaped(session.query_one("SHOW dynamic_library_path")?.text(0));
        Ok(Libraries::new(self.major, Some(&self.installation), Some(search_path)))
    }

    /// The stored setting of this name that the command's sessions get.
    fn in_force<'a>(&self, settings: &'a [StoredSetting], name: &str) -> Option<&'a StoredSetting> {
        settings.iter().rfind(|setting| {
            setting.name == name
                && [0, self.database.oid].contains(&setting.database)
                && [0, self.role.oid].contains(&setting.role)
        })
    }

    /// Fails where the database would give other results here than on the source, without any error.
    pub(super) fn check_needs(&self, session: &mut LocalSession) -> Result<()> {
        let settings = StoredSetting::all(session)?;
        self.check_essential_libraries(session)?;
        self.check_money(session, &settings)?;
        // A dump is made with its own settings, and must show the stored ones as they were.
        if self.task == Task::Serve {
            self.settle_time_zone(session, &settings)?;
            self.leave_out_libraries(session, &settings)?;
        }
        Ok(())
    }

    /// Warns of the locales and zones that stored settings still name.
    /// With `only_chosen`, other databases are left out.
    pub(super) fn warn_of_stored(&self, session: &mut LocalSession, only_chosen: bool) -> Result<()> {
        let mut settings = StoredSetting::all(session)?;
        settings.retain(|setting| !only_chosen || [0, self.database.oid].contains(&setting.database));
        let pairs = settings.into_iter().map(|setting| (setting.name, setting.value)).collect();
        stored::warn_of_lacks(pairs, &self.installation, &self.libraries(session)?);
        Ok(())
    }

    /// A user who gives a setting with `--set` has accepted what it changes.
    fn is_given(&self, name: &str) -> bool {
        Setting::find(&self.given, name).is_some()
    }

    fn check_essential_libraries(&self, session: &mut LocalSession) -> Result<()> {
        for (name, lack) in self.replaced.libraries.iter().filter(|(name, _)| library::is_essential(name)) {
            let query = format!("SELECT FROM pg_extension WHERE extname = '{}'", library::stem(name));
            if !session.query(query)?.is_empty() {
                let consequence =
                    format!("database {} would give other rows than it has", self.database.shown());
                return Err(lack.error(&consequence, Some("--set shared_preload_libraries=")));
            }
        }
        Ok(())
    }

    /// A value of the type money is a number of the currency's smallest unit, and only the locale says which that is.
    fn check_money(&self, session: &mut LocalSession, settings: &[StoredSetting]) -> Result<()> {
        let lack = match self.in_force(settings, "lc_monetary") {
            Some(stored) if !self.is_given("lc_monetary") => locale::lack(&stored.value),
            _ => self.replaced.money_locale.clone(),
        };
        let Some(lack) = lack else { return Ok(()) };
        let query = "SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                     WHERE attrelid >= 16384 AND 'money'::regtype IN (t.oid, typelem, typbasetype) LIMIT 1";
        if session.query(query)?.is_empty() {
            return Ok(());
        }
        let consequence =
            format!("the money in database {} would be read as other amounts", self.database.shown());
        Err(lack.error(&consequence, Some("--set lc_monetary=C")))
    }

    fn settle_time_zone(&self, session: &mut LocalSession, settings: &[StoredSetting]) -> Result<()> {
        let Some(stored) = self.in_force(settings, "timezone") else { return Ok(()) };
        let lack = match zone::find(&stored.value, &self.installation) {
            Zone::Known => return Ok(()),
            Zone::KnownAs(other) => {
                zone::warn_of_other_name(&stored.value, &other);
                return stored.change(session, &other);
            }
            Zone::Missing(lack) => lack,
        };
        if let Some(given) = Setting::find(&self.given, "timezone") {
            return stored.change(session, given);
        }
        let whose = match stored.role {
            0 => format!("database {}", self.database.shown()),
            _ => format!("role {}", escaped(&self.role.name)),
        };
        Err(lack.error(&format!("{whose} would get other times and dates"), Some("--set timezone=UTC")))
    }

    /// No session could begin that is set to load a missing library.
    fn leave_out_libraries(&self, session: &mut LocalSession, settings: &[StoredSetting]) -> Result<()> {
        let libraries = self.libraries(session)?;
        let mut told: Vec<Lack> = self.replaced.libraries.iter().map(|(_, lack)| lack.clone()).collect();
        for stored in settings.iter().filter(|stored| stored.name.ends_with("_preload_libraries")) {
            let listed = libraries.sort_out(&stored.name, &stored.value);
            for (name, lack) in &listed.missing {
                let is_in_force =
                    self.in_force(settings, &stored.name).is_some_and(|other| std::ptr::eq(other, stored));
                if library::is_essential(name) && is_in_force && !self.is_given(&stored.name) {
                    let consequence =
                        format!("database {} would give other rows than it should", self.database.shown());
                    return Err(lack.error(&consequence, Some(&format!("--set {}=", stored.name))));
                }
                if !told.contains(lack) {
                    lack.warn(&format!("it is left out of {} on the copy", stored.name));
                    told.push(lack.clone());
                }
            }
            if !listed.missing.is_empty() {
                stored.change(session, &library::list(&listed.installed))?;
            }
        }
        Ok(())
    }

    /// The libraries of functions and the locales of collations that the session's database uses and this machine
    /// lacks, each with what follows from that. A query that needs one of them fails.
    pub(crate) fn lacks_in_database(&self, session: &mut LocalSession) -> Result<Vec<(Lack, &'static str)>> {
        const C_LIBRARIES: &str = "SELECT DISTINCT probin FROM pg_proc WHERE oid >= 16384 AND prolang = 13";
        const LOCALES: &str =
            "SELECT DISTINCT unnest(ARRAY[collcollate, collctype]) FROM pg_collation WHERE collprovider = 'c'
            AND oid IN (SELECT refobjid FROM pg_depend WHERE refclassid = 'pg_collation'::regclass)";
        let installed = self.libraries(session)?;
        let mut lacks = Vec::new();
        for name in names(session, C_LIBRARIES)? {
            lacks.extend(installed.lack("", &name).map(|lack| (lack, "its functions and types fail")));
        }
        for name in names(session, LOCALES)? {
            let consequence = "columns with its collation cannot be compared";
            lacks.extend(locale::lack(&name).map(|lack| (lack, consequence)));
        }
        Ok(lacks)
    }

    /// What the user of a copy would not expect of the chosen database.
    pub(super) fn warn_of_differences(&self, session: &mut LocalSession) -> Result<()> {
        for (lack, consequence) in self.lacks_in_database(session)? {
            lack.warn(consequence);
        }
        let query = "SELECT datcollversion, pg_database_collation_actual_version(oid) FROM pg_database
                     WHERE datname = current_database() AND datcollversion <> pg_database_collation_actual_version(oid)";
        if let Some(row) = session.query(query)?.first() {
            let database = self.database.shown();
            let [was, is_now] = [0, 1].map(|column| escaped(row.text(column)));
            tracing::warn!(
                "database {database} was sorted by version {was} of its locale, and this machine has {is_now}, so an \
                 index on text may miss rows until REINDEX"
            );
        }
        Ok(())
    }
}
