//! The PRO source: the server's own file functions, over as many SQL sessions as there are threads.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pgthaw_pgclient::{Connector, Row, Sql};
use pgthaw_pgformat::paths;

use super::{Files, Kind, SourceFile, Stat};
use crate::backup::server::session;
use crate::{Error, Result};

const FUNCTIONS: &str =
    "pg_ls_dir(text, bool, bool), pg_stat_file(text, bool), pg_read_binary_file(text, int8, int8, bool)";
const STAT_COLUMNS: &str = "isdir::text, size::text, greatest(extract(epoch FROM modification), 0)::int8::text, \
    greatest(extract(epoch FROM change), 0)::int8::text";

pub(super) struct SqlFiles<'a> {
    connector: &'a Connector,
    idle: Mutex<Vec<Sql>>,
    /// Tells this server from any other that a later connection might reach.
    started: String,
    pgdata: PathBuf,
    directory_mode: u32,
}

fn start_time(sql: &Sql) -> Result<String> {
    Ok(sql.query_one("SELECT extract(epoch FROM pg_postmaster_start_time())::text", &[])?.get(0)?)
}

impl<'a> SqlFiles<'a> {
    pub(super) fn new(connector: &'a Connector) -> Result<Self> {
        let sql = session(connector)?;
        let query = "SELECT bool_and(has_function_privilege(name || ')', 'EXECUTE'))::text, current_setting('data_directory_mode')
                     FROM unnest(string_to_array(rtrim($1, ')'), '), ')) name";
        let row = sql.query_one(query, &[FUNCTIONS])?;
        if !row.get::<bool>(0)? {
            let hint = format!("GRANT EXECUTE ON FUNCTION {FUNCTIONS} TO it");
            return Err(Error::refused("the role may not read the server's files", hint));
        }
        let directory_mode = u32::from_str_radix(&row.get::<String>(1)?, 8).unwrap_or(0o700);
        let started = start_time(&sql)?;
        let idle = Mutex::new(vec![sql]);
        let mut files = Self { connector, idle, started, pgdata: PathBuf::new(), directory_mode };
        // The setting that names it is hidden from most roles.
        let pid_file = files.read_small(Path::new(paths::PID_FILE))?.unwrap_or_default();
        let second_line = pid_file.split(|byte| *byte == b'\n').nth(1).unwrap_or_default();
        files.pgdata = OsStr::from_bytes(second_line).into();
        Ok(files)
    }

    fn query(&self, query: &str, path: &Path, more: &[&[u8]]) -> Result<Vec<Row>> {
        const NOT_IN_ENCODING: &str = "22021";
        let idle = self.idle.lock().pop();
        let sql = idle.map_or_else(|| self.connect(), Ok)?;
        let name = if path.as_os_str().is_empty() { b"." } else { path.as_os_str().as_bytes() };
        let rows = sql.query_bytes(query, &[&[name], more].concat());
        self.idle.lock().push(sql);
        rows.map_err(|error| match error.server_code() {
            Some(NOT_IN_ENCODING) => Error::refused(
                format!(
                    "the server cannot be asked for {}, a name that is not in its database's encoding",
                    self.locate(path).display()
                ),
                "use the source DIRECT or BASE, or leave it out with --exclude",
            ),
            _ => error.into(),
        })
    }

    fn connect(&self) -> Result<Sql> {
        let sql = session(self.connector)?;
        if start_time(&sql)? != self.started {
            return Err(Error::Failed("a new connection has reached another server".into()));
        }
        Ok(sql)
    }

    fn is_gone(&self, directory: &Path, name: &[u8]) -> Result<bool> {
        let query = "SELECT name FROM pg_ls_dir($1, true, false) name WHERE name = $2";
        Ok(self.query(query, directory, &[name])?.is_empty())
    }

    /// Empty for a tablespace that was made in place, or has just been dropped.
    fn tablespace_link(&self, oid: &[u8]) -> Result<Vec<u8>> {
        let directory = Path::new(paths::TABLESPACES);
        let query = "SELECT pg_tablespace_location($2::oid) WHERE $1 <> ''";
        let rows = match self.query(query, directory, &[oid]) {
            Err(_) if self.is_gone(directory, oid)? => Vec::new(),
            rows => rows?,
        };
        let location = rows.first().and_then(|row| row.bytes(0)).unwrap_or_default();
        Ok(if location.starts_with(paths::TABLESPACES.as_bytes()) { Vec::new() } else { location.to_vec() })
    }

    /// `None` for a name that led nowhere when the server looked.
    fn describe(&self, name: &[u8], row: &Row) -> Result<Option<Stat>> {
        let Some(is_directory) = row.bytes(0).map(|text| text == b"true") else { return Ok(None) };
        Ok(Some(Stat {
            name: name.to_vec(),
            kind: if is_directory { Kind::Directory } else { Kind::File },
            len: row.get(1)?,
            mode: if is_directory { self.directory_mode } else { self.directory_mode & 0o640 },
            modified: row.get(2)?,
            changed: Some(row.get(3)?),
            ..Stat::default()
        }))
    }
}

struct SqlFile<'a>(&'a SqlFiles<'a>, PathBuf);

impl Files for SqlFiles<'_> {
    fn locate(&self, path: &Path) -> PathBuf {
        self.pgdata.join(path).components().collect()
    }

    fn list(&self, directory: &Path) -> Result<Vec<Stat>> {
        let query = format!(
            "SELECT {STAT_COLUMNS}, name FROM pg_ls_dir($1, true, false) name, pg_stat_file($1 || '/' || name, true)"
        );
        let mut listed = Vec::new();
        for row in self.query(&query, directory, &[])? {
            let name = row.text(4);
            let dangling = Stat { name: name.to_vec(), kind: Kind::Dangling, mode: 0o777, ..Stat::default() };
            let mut stat = match self.describe(name, &row)? {
                Some(stat) => stat,
                // A name that leads nowhere has vanished, or else is a link, which is then still listed.
                None if self.is_gone(directory, name)? => continue,
                None => self.stat(&directory.join(OsStr::from_bytes(name)))?.unwrap_or(dangling),
            };
            if directory == Path::new(paths::TABLESPACES) && paths::parse_oid(&stat.name).is_some() {
                stat.link = self.tablespace_link(name)?;
            }
            listed.push(stat);
        }
        Ok(listed)
    }

    fn stat(&self, path: &Path) -> Result<Option<Stat>> {
        let rows = self.query(&format!("SELECT {STAT_COLUMNS} FROM pg_stat_file($1, true)"), path, &[])?;
        let name = path.file_name().unwrap_or_default().as_bytes();
        rows.first().map_or(Ok(None), |row| self.describe(name, row))
    }

    fn open(&self, path: &Path) -> Result<Option<Box<dyn SourceFile + '_>>> {
        Ok(Some(Box::new(SqlFile(self, path.to_owned()))))
    }

    /// Large, because each call opens the file anew, and a small file must be read from one descriptor.
    fn read_len(&self) -> usize {
        2 << 20
    }
}

impl SourceFile for SqlFile<'_> {
    fn read(&self, offset: u64, buffer: &mut [u8]) -> Result<Option<usize>> {
        // The server cannot tell a pipe from an empty file, and would wait for ever to read one.
        let query = "SELECT CASE WHEN size = 0 THEN '' ELSE pg_read_binary_file($1, $2::int8, $3::int8, true) END FROM pg_stat_file($1, true)";
        let offset = offset.to_string();
        let len = buffer.len().to_string();
        let rows = self.0.query(query, &self.1, &[offset.as_bytes(), len.as_bytes()])?;
        let Some(bytes) = rows.first().and_then(|row| row.bytes(0)) else { return Ok(None) };
        if bytes.len() > buffer.len() {
            return Err(Error::Failed("the server sent more than was asked for".into()));
        }
        buffer[..bytes.len()].copy_from_slice(bytes);
        Ok(Some(bytes.len()))
    }
}
