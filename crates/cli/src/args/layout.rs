//! The options that say where a restored cluster goes, and what it is to be.

use std::ffi::OsString;
use std::path::PathBuf;

use clap::{Args, ValueEnum};
use pgthaw_engine::restore::{Layout, Mapping, Role};

use super::PgdataArgs;
use crate::error::{Error, Result};

#[derive(Args)]
pub struct LayoutArgs {
    #[command(flatten)]
    pub pgdata: PgdataArgs,
    /// Put a tablespace elsewhere; may be repeated, or hold several pairs joined by ":"
    #[arg(short = 'T', long, value_name = "OLD=NEW")]
    tablespace_mapping: Vec<OsString>,
    /// The same for an external directory
    #[arg(long, value_name = "OLD=NEW")]
    external_mapping: Vec<OsString>,
    /// Do not restore external directories
    #[arg(long, conflicts_with = "external_mapping")]
    skip_external_dirs: bool,
    /// Keep the WAL here, and make pg_wal a link to it
    #[arg(short = 'X', long, value_name = "DIRECTORY")]
    waldir: Option<PathBuf>,
}

fn mappings(texts: &[OsString]) -> Result<Vec<Mapping>> {
    let mut all = Vec::new();
    for text in texts {
        all.extend(Mapping::parse_list(text).map_err(Error::Usage)?);
    }
    Ok(all)
}

impl LayoutArgs {
    /// All but the data directory.
    pub fn places(&self) -> Result<Layout> {
        Ok(Layout {
            tablespaces: mappings(&self.tablespace_mapping)?,
            external: mappings(&self.external_mapping)?,
            skip_external: self.skip_external_dirs,
            wal_directory: self.waldir.clone(),
            ..Layout::default()
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum ArchiveMode {
    Off,
    Preserve,
}

#[derive(Args)]
#[command(next_help_heading = "The restored server")]
pub struct RoleArgs {
    /// Make it a standby
    #[arg(short = 'R', long)]
    restore_as_replica: bool,
    /// How the standby reaches its primary [default: as the backup reached the source]
    #[arg(long, value_name = "CONNINFO")]
    primary_conninfo: Option<String>,
    /// The replication slot that the standby uses
    #[arg(long, value_name = "NAME")]
    primary_slot_name: Option<String>,
    /// "off" keeps a test restore out of the source's archive
    #[arg(long, value_enum, ignore_case = true, value_name = "MODE", default_value = "preserve")]
    archive_mode: ArchiveMode,
}

impl RoleArgs {
    pub fn role(&self) -> Role {
        if !self.restore_as_replica && (self.primary_conninfo.is_some() || self.primary_slot_name.is_some()) {
            tracing::warn!("the server follows its primary only as a standby, which -R makes it");
        }
        Role {
            is_replica: self.restore_as_replica,
            primary_conninfo: self.primary_conninfo.clone(),
            primary_slot_name: self.primary_slot_name.clone(),
            archiving_off: self.archive_mode == ArchiveMode::Off,
            own_recovery: None,
        }
    }
}
