//! What a backup's files tell about its databases, before any server runs on them. Databases that replayed WAL
//! creates are not seen here.

use std::collections::BTreeSet;

use pgthaw_catalog::Image;
use pgthaw_pgformat::database::{self, Catalog, DatabaseRow};
use pgthaw_pgformat::paths::{self, Fork};
use pgthaw_pgformat::text::escaped;

use crate::host::library::Libraries;
use crate::host::{Lack, group_by_lack, locale, stored};
use crate::{Installation, Result, some_of};

/// It is never changed and never opened, so nothing is said about it.
pub(crate) const PRISTINE_TEMPLATE: &[u8] = b"template0";

pub(crate) struct StoredDatabases {
    rows: Vec<DatabaseRow>,
    with_unlogged_tables: BTreeSet<u32>,
}

/// This only serves to advise, so a file that cannot be read counts as empty.
fn read(image: &dyn Image, catalog: Catalog) -> Vec<u8> {
    const MAX_FILE_LEN: u64 = 16 << 20;
    let read = |path: &str| {
        image.read_file(path.as_bytes(), MAX_FILE_LEN).inspect_err(|error| tracing::debug!("{error}")).ok()?
    };
    let path = read(database::SHARED_MAP).and_then(|map| database::file_path(&map, catalog));
    path.and_then(|path| read(&path)).unwrap_or_default()
}

/// Warns of what the settings of roles and databases need and this machine lacks. A mount has no session to mend them.
pub(crate) fn warn_of_stored_settings(image: &dyn Image) {
    let settings = database::settings(&read(image, Catalog::Settings));
    let needy: BTreeSet<(String, String)> =
        settings.iter().filter_map(|setting| stored::split(&escaped(setting))).collect();
    if needy.is_empty() {
        return;
    }
    let major = image.info().cluster.major;
    if let Some(installation) = Installation::find(major) {
        let libraries = Libraries::new(major, Some(&installation), None);
        stored::warn_of_lacks(needy, &installation, &libraries);
    }
}

/// What becomes of a database for want of its locale. No other locale will do: its indexes are sorted by that one.
pub(crate) fn cannot_be_opened(names: &[String]) -> String {
    let noun = if names.len() == 1 { "database" } else { "the databases" };
    format!("{noun} {} cannot be opened", some_of(names))
}

impl StoredDatabases {
    pub(crate) fn in_backup(image: &dyn Image) -> Self {
        let mut rows = database::rows(&read(image, Catalog::Databases));
        let mut present = BTreeSet::new();
        let mut with_unlogged_tables = BTreeSet::new();
        for file in image.entries().iter().filter_map(|entry| paths::relation_file(&entry.path)) {
            present.insert(file.relation.database);
            if file.fork == Fork::Init {
                with_unlogged_tables.insert(file.relation.database);
            }
        }
        rows.retain(|row| row.name != PRISTINE_TEMPLATE && present.remove(&row.oid));
        Self { rows, with_unlogged_tables }
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &[u8]> {
        self.rows.iter().map(|row| &row.name[..])
    }

    /// Each missing locale, with the databases that need it.
    fn lacks(&self) -> Vec<(Lack, Vec<String>)> {
        let lack = |row: &DatabaseRow| Some((locale::first_lack(&row.locales)?, escaped(&row.name)));
        group_by_lack(self.rows.iter().filter_map(lack))
    }

    pub(crate) fn warn_of_missing_locales(&self) {
        for (lack, names) in self.lacks() {
            lack.warn(&cannot_be_opened(&names));
        }
    }

    /// Fails if the wanted database cannot be opened here, or none can. That spares a long recovery for nothing.
    pub(crate) fn check_locales(&self, wanted: Option<&[u8]>) -> Result<()> {
        let lacks = self.lacks();
        if let Some(wanted) = wanted.map(escaped)
            && let Some((lack, _)) = lacks.iter().find(|(_, names)| names.contains(&wanted))
        {
            return Err(lack.error(&cannot_be_opened(&[wanted]), None));
        }
        let is_hopeless = lacks.iter().map(|(_, names)| names.len()).sum::<usize>() == self.rows.len();
        match lacks.first() {
            Some((lack, names)) if is_hopeless => Err(lack.error(&cannot_be_opened(names), None)),
            _ => Ok(()),
        }
    }

    /// The databases in `except` are left out, since another warning has named their tables.
    pub(crate) fn warn_of_unlogged_tables(&self, except: &[u32]) {
        let has_some =
            |row: &&DatabaseRow| self.with_unlogged_tables.contains(&row.oid) && !except.contains(&row.oid);
        let names: Vec<String> = self.rows.iter().filter(has_some).map(|row| escaped(&row.name)).collect();
        if !names.is_empty() {
            let names = some_of(&names);
            tracing::warn!("no backup has the rows of unlogged tables, so those in {names} come back empty");
        }
    }
}
