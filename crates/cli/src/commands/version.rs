use clap::Args;
use serde_json::json;

use crate::error::Result;
use crate::identity::{self, COMPRESSIONS, INTERFACE_VERSION};
use crate::output::{self, Format};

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
            Format::Plain => output::print(&identity::version_line()),
            Format::Json => output::print_json(&json!({
                "pgthaw": { "version": version },
                "pg_probackup3": { "version": if identity::is_pg_probackup3() { INTERFACE_VERSION } else { version } },
                "compressions": COMPRESSIONS,
            })),
        }
    }
}
