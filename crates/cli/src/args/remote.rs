//! pg_probackup3's options for S3 and SSH, which are refused by name rather than as unknown words.

use clap::{Arg, ArgMatches};

use crate::error::{Error, Result};

const UNSUPPORTED: [&str; 10] = [
    "s3",
    "s3-config-file",
    "remote-host",
    "remote-port",
    "remote-user",
    "ssh-options",
    "ssh-password",
    "archive-host",
    "archive-port",
    "archive-user",
];

pub fn arguments() -> impl Iterator<Item = Arg> {
    // No agent runs on another host, so its path does not matter.
    let names = UNSUPPORTED.into_iter().chain(["remote-path"]);
    names.map(|name| {
        Arg::new(name)
            .long(name)
            .global(true)
            .hide(true)
            .num_args(if name == "s3" { 0..=1 } else { 1..=1 })
            .allow_hyphen_values(name == "ssh-options")
    })
}

pub fn refuse(matches: &ArgMatches) -> Result<()> {
    let hint = "keep the catalog in a local or mounted directory; the sources PRO and BASE reach a server on another host";
    let typed = UNSUPPORTED.into_iter().find(|name| matches.contains_id(name));
    typed.map_or(Ok(()), |name| {
        Err(Error::Usage(format!("--{name} is not supported: this pgthaw has no S3 or SSH\nhint: {hint}")))
    })
}
