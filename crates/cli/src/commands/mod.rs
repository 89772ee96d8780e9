//! The commands, each with its own options.

mod archive;
mod backup;
mod check;
mod clone;
mod fuse;
mod maintain;
mod reference;
mod restore;
mod run;
mod settings;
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

pub fn run(command: Command, logging: &crate::logging::LoggingArgs) -> Result<()> {
    if matches!(command, Command::Fuse(_) | Command::Run(_) | Command::Dump(_) | Command::Clone(_)) {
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
        Command::Validate(command) => command.run(),
        Command::Show(command) => command.run(),
        Command::ArchivePush(command) => command.run(),
        Command::ArchiveGet(command) => command.run(),
        Command::SendBackup(command) => command.run(),
        Command::ReceiveBackup(command) => command.run(),
        Command::Completions(command) => command.run(),
        Command::Reference(command) => command.run(),
        Command::Version(command) => command.run(),
    }
}
