//! The commands, each with its own options.

mod archive;
mod backup;
mod clone;
mod fuse;
mod restore;
mod run;
mod setup;
mod show;
mod transfer;
mod validate;
mod version;

use clap::Subcommand;

pub use self::archive::GET_FAILED;
use crate::error::Result;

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
    Validate(validate::Validate),
    Show(show::Show),
    ArchivePush(archive::ArchivePush),
    ArchiveGet(archive::ArchiveGet),
    SendBackup(transfer::SendBackup),
    ReceiveBackup(transfer::ReceiveBackup),
    Version(version::Version),
}

pub fn run(command: Command) -> Result<()> {
    if matches!(command, Command::Fuse(_) | Command::Run(_) | Command::Dump(_) | Command::Clone(_)) {
        pgthaw_clone::share_one_heap();
    }
    match command {
        Command::Init(command) => command.run(),
        Command::AddInstance(command) => command.run(),
        Command::Backup(command) => command.run(),
        Command::Restore(command) => command.run(),
        Command::Fuse(command) => command.run(),
        Command::Run(command) => command.run(),
        Command::Dump(command) => command.run(),
        Command::Clone(command) => command.run(),
        Command::Validate(command) => command.run(),
        Command::Show(command) => command.run(),
        Command::ArchivePush(command) => command.run(),
        Command::ArchiveGet(command) => command.run(),
        Command::SendBackup(command) => command.run(),
        Command::ReceiveBackup(command) => command.run(),
        Command::Version(command) => command.run(),
    }
}
