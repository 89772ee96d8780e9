use clap::Args;
use serde_json::json;

use crate::args::Format;
use crate::error::Result;
use crate::output;

/// Print the version
#[derive(Args)]
#[command(after_help = "Example:\n  pgthaw version --format=json")]
pub struct Version {
    /// How to print it
    #[arg(long, value_enum, default_value_t, ignore_case = true)]
    format: Format,
}

impl Version {
    pub fn run(self) -> Result<()> {
        let version = env!("CARGO_PKG_VERSION");
        match self.format {
            Format::Plain => output::print(&format!("pgthaw {version}\n")),
            Format::Json => output::print_json(&json!({
                "pgthaw": { "version": version },
                "pg_probackup3": { "version": version },
                "compressions": ["zlib", "lz4", "zstd"],
            })),
        }
    }
}
