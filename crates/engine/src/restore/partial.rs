//! Restoring only some databases.
//!
//! An excluded database keeps its directories, so that its WAL can be replayed and it can be dropped, but
//! gets no file. Without its `PG_VERSION`, the server refuses every connection to it.

use std::collections::HashSet;

use pgthaw_catalog::{Database, EntryKind, Image};
use pgthaw_pgformat::paths;
use pgthaw_pgformat::text::escaped;

use crate::{Error, Result};

/// template1, template0 and postgres have these since version 15, unless they were made anew.
const BUILT_IN: [(u32, &str); 3] = [(1, "template1"), (4, "template0"), (5, "postgres")];

#[derive(Clone, Debug)]
pub enum DatabaseName {
    Oid(u32),
    Name(Vec<u8>),
}

#[derive(Clone, Debug, Default)]
pub enum Databases {
    #[default]
    All,
    /// And the templates and `postgres`.
    Only(Vec<DatabaseName>),
    Except(Vec<DatabaseName>),
}

fn in_latin_1(name: &[u8]) -> Option<Vec<u8>> {
    str::from_utf8(name).ok()?.chars().map(|c| u8::try_from(c).ok()).collect()
}

/// The OIDs of the databases to leave out.
pub(super) fn excluded(image: &dyn Image, databases: &Databases) -> Result<HashSet<u32>> {
    let info = image.info();
    let directories = image.entries().iter().filter(|entry| entry.kind == EntryKind::Directory);
    let present: HashSet<u32> = directories
        .filter_map(|entry| Some(paths::relation_directory(&entry.path)?.1))
        .filter(|oid| *oid != 0)
        .collect();
    let stored_as = |name: &[u8]| Some(info.databases.iter().find(|database| database.name.0 == name)?.oid);
    // The backup does not record a name's encoding. Of the others, Latin-1 is the usual one, and needs no table.
    let by_name = |name: &[u8]| stored_as(name).or_else(|| stored_as(&in_latin_1(name)?));
    let find = |wanted: &DatabaseName| {
        let (oid, shown) = match wanted {
            DatabaseName::Oid(oid) => (Some(*oid), format!("with the OID {oid}")),
            DatabaseName::Name(name) => (by_name(name), format!("\"{}\"", escaped(name))),
        };
        oid.filter(|oid| present.contains(oid)).ok_or_else(|| {
            let describe = |database: &Database| format!("{} ({})", escaped(&database.name.0), database.oid);
            let known: Vec<String> = info.databases.iter().map(describe).collect();
            let hint = if known.is_empty() {
                "it has no record of their names, so give an OID".into()
            } else {
                format!("it has {}", known.join(", "))
            };
            Error::refused(format!("backup {} has no database {shown}", info.id), hint)
        })
    };
    let built_in = BUILT_IN.map(|(oid, name)| by_name(name.as_bytes()).unwrap_or(oid));
    match databases {
        Databases::All => Ok(HashSet::new()),
        Databases::Only(names) => {
            Ok(&present - &names.iter().map(find).chain(built_in.map(Ok)).collect::<Result<_>>()?)
        }
        Databases::Except(names) => {
            let excluded: HashSet<u32> = names.iter().map(find).collect::<Result<_>>()?;
            if built_in[..2].iter().any(|template| excluded.contains(template)) {
                let hint = "exclude only other databases";
                return Err(Error::refused("template0 and template1 are always restored", hint));
            }
            Ok(excluded)
        }
    }
}

/// Whether a path is that of a file in one of these databases, in any tablespace.
pub(super) fn is_in(excluded: &HashSet<u32>, path: &[u8]) -> bool {
    !excluded.is_empty()
        && paths::relation_directory(paths::split(path).0)
            .is_some_and(|(_, database)| excluded.contains(&database))
}
