use std::io::{BufReader, BufWriter, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use parking_lot::Mutex;
use pgthaw_engine::recovery::{Plan, Purpose};
use pgthaw_engine::restore::Layout;
use pgthaw_engine::transfer::{self, Connection, Listener, ReceiveOptions, Secret, SendOptions, Shipment};
use pgthaw_engine::validate;

use crate::args::{LayoutArgs, RoleArgs, SelectArgs, SyncArgs, TargetArgs, ThreadArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::progress;

const BUFFER_LEN: usize = 256 << 10;

/// Stream a backup and the WAL that it needs to receive-backup, or to stdout
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw send-backup -B /srv/backups | ssh db2 pgthaw receive-backup -D /srv/new")]
pub struct SendBackup {
    #[command(flatten)]
    select: SelectArgs,
    /// The receiver's host [default: 127.0.0.1]
    #[arg(short = 'h', long, value_name = "HOST", requires = "port")]
    host: Option<String>,
    /// The receiver's port [default: write to stdout]
    #[arg(short = 'p', long, value_name = "PORT")]
    port: Option<u16>,
    /// The secret that the receiver has too; authenticates and encrypts
    #[arg(long, value_name = "FILE", requires = "port")]
    secret_file: Option<PathBuf>,
    /// Send the chain's backups as they are, not as one
    #[arg(long)]
    no_merge: bool,
    #[command(flatten)]
    threads: ThreadArgs,
    /// Report progress in lines, not as a bar
    #[arg(long)]
    progress: bool,
    #[command(flatten)]
    role: RoleArgs,
    #[command(flatten)]
    target: TargetArgs,
}

impl SendBackup {
    pub fn run(self) -> Result<()> {
        if self.port.is_none() && std::io::stdout().is_terminal() {
            let why = "a backup is not written to a terminal\nhint: pipe it to receive-backup, or give -p";
            return Err(Error::usage(why));
        }
        let options =
            SendOptions { no_merge: self.no_merge, role: self.role.role(), threads: self.threads.count };
        let request =
            self.target.request(if options.role.is_replica { Purpose::Replica } else { Purpose::Send })?;
        let monitor = progress::monitor(self.progress)?;
        let secret = self.secret_file.as_deref().map(Secret::read).transpose()?;
        let send = |plan: &Plan| {
            let send = |output| Shipment::plan(plan, &options)?.send(output, &monitor);
            match self.port {
                Some(port) => {
                    let host = self.host.as_deref().unwrap_or("127.0.0.1");
                    let connection = Arc::new(Mutex::new(Connection::open(host, port, secret.as_ref())?));
                    let sent = send(connection.clone());
                    connection.lock().conclude(sent)?;
                }
                None => send(Arc::new(Mutex::new(BufWriter::with_capacity(BUFFER_LEN, std::io::stdout()))))?,
            }
            tracing::info!("Backup {} sent", plan.image.info().id);
            Ok(())
        };
        Ok(validate::recording_damage(&self.select.selection()?, &request, options.threads, &monitor, send)?)
    }
}

/// Restore what send-backup streams, from stdin or a port
#[derive(Args)]
#[command(after_help = "Example:
  pgthaw receive-backup -D /srv/new -p 5599 --listen 0.0.0.0 --secret-file secret")]
pub struct ReceiveBackup {
    #[command(flatten)]
    layout: LayoutArgs,
    /// The port to listen on [default: read stdin]
    #[arg(short = 'p', long, value_name = "PORT")]
    port: Option<u16>,
    /// The address to listen on; any but loopback needs --secret-file [default: 127.0.0.1]
    #[arg(long, value_name = "ADDRESS", requires = "port")]
    listen: Option<String>,
    /// The secret that the sender has too; authenticates and encrypts
    #[arg(long, value_name = "FILE", requires = "port")]
    secret_file: Option<PathBuf>,
    #[command(flatten)]
    sync: SyncArgs,
}

impl ReceiveBackup {
    pub fn run(self) -> Result<()> {
        let layout =
            Layout { pgdata: self.layout.pgdata.resolve(&Config::default())?, ..self.layout.places()? };
        let options = ReceiveOptions { layout, durability: self.sync.durability() };
        let monitor = progress::monitor(false)?;
        let Some(port) = self.port else {
            if std::io::stdin().is_terminal() {
                let why =
                    "a backup is not read from a terminal\nhint: pipe send-backup into this, or give -p";
                return Err(Error::usage(why));
            }
            let mut stdin = BufReader::with_capacity(BUFFER_LEN, std::io::stdin());
            return Ok(transfer::receive(&mut stdin, &options, &monitor)?);
        };
        let secret = self.secret_file.as_deref().map(Secret::read).transpose()?;
        let connection =
            Listener::bind(self.listen.as_deref().unwrap_or("127.0.0.1"), port, secret)?.accept(&monitor)?;
        let mut input = BufReader::with_capacity(BUFFER_LEN, connection);
        let outcome = transfer::receive(&mut input, &options, &monitor);
        input.into_inner().answer(&outcome);
        Ok(outcome?)
    }
}
