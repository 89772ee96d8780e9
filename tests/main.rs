//! Tests of the built program against real PostgreSQL servers and real mounts, one module to a capability.
//! `scripts/setup --tests` installs what they need; a test fails if that is missing.

/// Declares one test of each supported major version for a function that takes it.
macro_rules! on_every_version {
    ($($scenario:ident),+ $(,)?) => {$(
        mod $scenario {
            #[test] fn v15() { super::$scenario(15) }
            #[test] fn v16() { super::$scenario(16) }
            #[test] fn v17() { super::$scenario(17) }
            #[test] fn v18() { super::$scenario(18) }
            #[test] fn v19() { super::$scenario(19) }
        }
    )+};
}

mod applications;
mod archive;
mod aws_conventions;
mod backup;
mod backup_options;
mod buckets;
mod clones;
mod command_line;
mod compatibility;
mod connections;
mod damage;
mod diverged;
mod encryption;
mod harness;
mod hazards;
mod histories;
mod incremental;
mod keeping;
mod library;
mod lifecycle;
mod long_replay;
mod maintenance;
mod manual;
mod modes;
mod monitoring;
mod mount;
mod ordinary_hosts;
mod ordinary_servers;
mod other_machine;
mod own_sessions;
mod patience;
mod printed_targets;
mod private_server;
mod recovery;
mod released;
mod remote_mount;
mod restore;
mod restore_modes;
mod restored_server;
mod rolled;
mod s3;
mod s3_archive;
mod safe_copy;
mod sealed;
mod sftp;
mod snapshots;
mod sources;
mod stores;
mod stray_names;
mod timelines;
mod torture;
mod transfer;
mod wal_index;
mod wal_reader;
