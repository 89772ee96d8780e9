//! The command line, and its commands, each with its own options.

mod archive;
mod backup;
mod check;
mod clone;
mod fuse;
mod maintain;
mod reference;
mod restore;
mod roll;
mod run;
mod settings;
mod setup;
mod show;
mod transfer;
mod validate;
mod version;

use clap::{ArgAction, CommandFactory, Parser, Subcommand};

pub use self::archive::GET_FAILED;
use crate::error::Result;
use crate::logging::LoggingArgs;

/// PostgreSQL backups that you can mount and run
#[derive(Parser)]
#[command(
    name = "pgthaw",
    version,
    propagate_version = true,
    // `-h` is the host.
    disable_help_flag = true,
    disable_version_flag = true,
    args_override_self = true,
    max_term_width = 110,
    after_help = "Example:\n  pgthaw help backup"
)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Print help
    #[arg(long, global = true, action = ArgAction::Help)]
    help: Option<bool>,
    /// Print the version
    #[arg(short = 'v', short_alias = 'V', long, global = true, action = ArgAction::Version)]
    version: Option<bool>,
    #[command(flatten)]
    pub logging: LoggingArgs,
}

#[derive(Subcommand)]
pub enum Command {
    Init(setup::Init),
    AddInstance(setup::AddInstance),
    Backup(backup::Backup),
    Restore(restore::Restore),
    Fuse(fuse::Fuse),
    Run(run::Run),
    Dump(run::Dump),
    Clone(clone::Clone),
    RollForward(roll::RollForward),
    Validate(validate::Validate),
    Show(show::Show),
    Check(check::Check),
    Merge(maintain::Merge),
    Delete(maintain::Delete),
    Retention(maintain::Retention),
    SetBackup(maintain::SetBackup),
    FileMap(maintain::FileMap),
    Release(maintain::Release),
    Rekey(setup::Rekey),
    SetConfig(settings::SetConfig),
    ShowConfig(settings::ShowConfig),
    DelInstance(maintain::DelInstance),
    ArchivePush(archive::ArchivePush),
    ArchiveGet(archive::ArchiveGet),
    SendBackup(transfer::SendBackup),
    ReceiveBackup(transfer::ReceiveBackup),
    Completions(reference::Completions),
    Reference(reference::Reference),
    Version(version::Version),
}

pub fn run(command: Command, logging: &LoggingArgs) -> Result<()> {
    if let Command::Fuse(_)
    | Command::Run(_)
    | Command::Dump(_)
    | Command::Clone(_)
    | Command::RollForward(_) = command
    {
        pgthaw_clone::share_one_heap();
    }
    match command {
        Command::Init(command) => command.run(),
        Command::AddInstance(command) => command.run(logging),
        Command::Rekey(command) => command.run(),
        Command::SetConfig(command) => command.run(logging),
        Command::ShowConfig(command) => command.run(logging),
        Command::Check(command) => command.run(),
        Command::Merge(command) => command.run(),
        Command::Delete(command) => command.run(),
        Command::Retention(command) => command.run(),
        Command::SetBackup(command) => command.run(),
        Command::FileMap(command) => command.run(),
        Command::Release(command) => command.run(),
        Command::DelInstance(command) => command.run(),
        Command::Backup(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Fuse(command) => command.run(),
        Command::Run(command) => command.run(),
        Command::Dump(command) => command.run(),
        Command::Clone(command) => command.run(),
        Command::RollForward(command) => command.run(),
        Command::Validate(command) => command.run(),
        Command::Show(command) => command.run(),
        Command::ArchivePush(command) => command.run(),
        Command::ArchiveGet(command) => command.run(),
        Command::SendBackup(command) => command.run(),
        Command::ReceiveBackup(command) => command.run(),
        Command::Completions(command) => command.run(Cli::command()),
        Command::Reference(command) => command.run(Cli::command()),
        Command::Version(command) => command.run(),
    }
}
