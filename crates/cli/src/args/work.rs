//! The options that say how work is done: threads, checks, syncing and compression.

use clap::Args;
use pgthaw_catalog::{Codec, Compression, Depth, WriterOptions};
use pgthaw_engine::{Monitor, validate};
use pgthaw_storage::Durability;

use super::threads::ThreadArgs;
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

#[derive(Args)]
pub struct ProgressArgs {
    /// Report progress in lines, not as a bar
    #[arg(long)]
    pub progress: bool,
}

impl ProgressArgs {
    pub fn monitor(&self) -> Result<Monitor> {
        crate::progress::monitor(self.progress)
    }
}

#[derive(Args)]
pub struct WorkArgs {
    #[command(flatten)]
    threads: ThreadArgs,
    #[command(flatten)]
    progress: ProgressArgs,
    /// Do not check single pages: neither the source's checksums, nor the backup's hashes
    #[arg(long)]
    pub skip_block_validation: bool,
}

impl WorkArgs {
    pub fn threads(&self) -> usize {
        self.threads.count
    }

    pub fn monitor(&self) -> Result<Monitor> {
        self.progress.monitor()
    }

    pub fn validation(&self) -> validate::Options {
        let depth = if self.skip_block_validation { Depth::Records } else { Depth::Pages };
        validate::Options { depth, threads: self.threads() }
    }
}

#[derive(Args)]
pub struct SyncArgs {
    /// Do not wait for the disk; a power cut may then lose or damage what was written
    #[arg(long)]
    no_sync: bool,
}

impl SyncArgs {
    pub fn durability(&self) -> Durability {
        if self.no_sync { Durability::Unsynced } else { Durability::Synced }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Compression")]
pub struct CompressionArgs {
    /// Compress with zstd at level 1
    #[arg(long, conflicts_with_all = ["compress_algorithm", "compress_level"])]
    compress: bool,
    /// zstd, lz4, zlib or none [default: none]
    #[arg(long, value_name = "CODEC")]
    compress_algorithm: Option<Codec>,
    /// Up to 22 for zstd, 12 for lz4 and 9 for zlib; 0 means 3, 9 and 6 [default: 1]
    #[arg(long, value_name = "LEVEL")]
    compress_level: Option<u32>,
}

impl CompressionArgs {
    pub fn resolve(&self, config: &Config) -> Result<Compression> {
        if self.compress {
            return Ok(Compression::FAST);
        }
        let saved = config.get("compress-algorithm")?;
        let codec = self.compress_algorithm.or(saved).unwrap_or(Codec::None);
        let has_no_codec = codec == Codec::None && self.compress_algorithm.is_none();
        if has_no_codec && self.compress_level.is_some_and(|level| level > 0) {
            return Err(Error::usage("--compress-level needs --compress-algorithm"));
        }
        // A level saved for one codec says nothing about another.
        let level = config.get("compress-level")?;
        let saved_level = if saved.is_none_or(|saved| saved == codec) { level } else { None };
        Compression::new(codec, self.compress_level.or(saved_level).unwrap_or(1))
            .map_err(|error| Error::Usage(error.to_string()))
    }

    pub fn save(&self, config: &mut Config) -> Result<()> {
        if self.compress || self.compress_algorithm.is_some() || self.compress_level.is_some() {
            let Compression { codec, level } = self.resolve(config)?;
            config.set("compress-algorithm", Some(codec))?;
            config.set("compress-level", Some(level))?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub struct WriterArgs {
    /// Write the new backup as this many files
    #[arg(long, value_name = "COUNT", default_value = "1", value_parser = values::count)]
    num_segments: usize,
    /// How many of those files are written at once [default: all]
    #[arg(long, value_name = "COUNT", value_parser = values::threads)]
    num_write_threads: Option<usize>,
    /// Does nothing: file maps are always written
    #[arg(long)]
    with_file_map: bool,
    #[command(flatten)]
    sync: SyncArgs,
}

impl WriterArgs {
    pub fn options(&self) -> WriterOptions {
        let durability = self.sync.durability();
        WriterOptions { parts: self.num_segments, writers: self.num_write_threads, durability }
    }
}
