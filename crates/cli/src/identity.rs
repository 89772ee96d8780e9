//! The name that the program is run under.
//!
//! Programs that were written for pg_probackup3 run this one through a link with that name. They tell its versions apart
//! by what `--version` prints, and take the lists in `show`'s JSON to begin with the newest.

/// The version of pg_probackup3 whose command line this is.
pub const INTERFACE_VERSION: &str = "3.0.0";
pub const COMPRESSIONS: [&str; 3] = ["zlib", "lz4", "zstd"];

pub fn is_pg_probackup3() -> bool {
    let program = std::env::args_os().next().unwrap_or_default();
    std::path::Path::new(&program).ends_with("pg_probackup3")
}

pub fn version_line() -> String {
    let own = env!("CARGO_PKG_VERSION");
    if !is_pg_probackup3() {
        return format!("pgthaw {own}\n");
    }
    format!("pg_probackup3 {INTERFACE_VERSION} (pgthaw {own}) (compressions: {})\n", COMPRESSIONS.join(", "))
}

/// A list for JSON, given oldest first.
pub fn in_expected_order<T>(list: impl Iterator<Item = T>) -> Vec<T> {
    let mut list: Vec<T> = list.collect();
    if is_pg_probackup3() {
        list.reverse();
    }
    list
}
