use std::time::{Duration, Instant};

use clap::Args;
use pgthaw_clone::{ServerOptions, Task};
use pgthaw_engine::roll::{self, DEFAULT_STEP, Outcome, Roller};
use pgthaw_engine::{Monitor, human_size};

use crate::args::{InstanceArgs, ProgressArgs, RolledWindowArgs, ServerArgs};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::values;

/// How often `--follow` lists the archive. A bucket charges for that.
const LOCAL_PAUSE: Duration = Duration::from_secs(1);
const REMOTE_PAUSE: Duration = Duration::from_secs(10);
/// It also rests for this many times as long as its last look took, so that a large archive costs little.
const REST_FACTOR: u32 = 20;
const LONGEST_REST: Duration = Duration::from_secs(60);
/// The pause doubles with each failure in a row, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

/// Replay the archive ahead of time and store the result, so that a recovery to any target has little left to replay
#[derive(Args)]
#[command(mut_arg("listen", |arg| arg.hide(true)), mut_arg("no_fuse", |arg| arg.hide(true)))]
#[command(after_help = "Example:\n  pgthaw roll-forward -B /srv/backups --instance main --follow")]
pub struct RollForward {
    #[command(flatten)]
    instance: InstanceArgs,
    /// Store a rolled backup at the source's first checkpoint after this much WAL [default: 256]
    #[arg(long, value_name = "MB", value_parser = values::megabytes)]
    step: Option<u64>,
    /// Go on as WAL and backups arrive, until stopped by a signal
    #[arg(long)]
    follow: bool,
    #[command(flatten)]
    window: RolledWindowArgs,
    #[command(flatten)]
    progress: ProgressArgs,
    #[command(flatten)]
    server: ServerArgs,
}

fn catch_up(roller: &mut Roller<'_>, options: &ServerOptions, monitor: &Monitor) -> Result<Outcome> {
    Ok(roller.catch_up(&mut |plan| pgthaw_clone::replay(plan, options, monitor))?)
}

/// Returns early if the work is to stop.
fn rest(pause: Duration, monitor: &Monitor) {
    let start = Instant::now();
    while start.elapsed() < pause && monitor.check().is_ok() {
        std::thread::sleep(Duration::from_millis(100));
    }
}

/// A failure may pass: the catalog may be out of reach, or two histories may compete until one takes more commits.
fn follow(
    roller: &mut Roller<'_>,
    options: &ServerOptions,
    shortest: Duration,
    monitor: &Monitor,
) -> Result<()> {
    let mut seen = None;
    let mut pause = shortest;
    while monitor.check().is_ok() {
        roller.confirm_lease()?;
        let began = Instant::now();
        let looked = roller.fingerprint().map_err(Error::from).and_then(|now| {
            let mut stored = 0;
            if seen.as_ref() != Some(&now) {
                stored = catch_up(roller, options, monitor)?.stored;
                seen = Some(now);
            }
            Ok(stored)
        });
        pause = match looked {
            Ok(0) => (began.elapsed() * REST_FACTOR).clamp(shortest, LONGEST_REST),
            Ok(_) => shortest,
            Err(_) if monitor.check().is_err() => break,
            Err(error) => {
                let longer = (pause * 2).min(LONGEST_PAUSE);
                tracing::warn!("rolling forward is tried again in {}s: {error}", longer.as_secs());
                longer
            }
        };
        rest(pause, monitor);
    }
    Ok(())
}

impl RollForward {
    pub fn run(self) -> Result<()> {
        let server = self.server.options(Task::Roll)?;
        if server.no_fuse || server.listen.is_some() {
            return Err(Error::usage(
                "the server of roll-forward is always on a mount, and takes no connection",
            ));
        }
        let step = self.step.unwrap_or(DEFAULT_STEP);
        let monitor = self.progress.monitor()?;
        let instance = self.instance.open()?;
        let window = self.window.resolve(&Config::of(&instance)?)?;
        pgthaw_clone::check_mountable()?;
        let mut roller = Roller::begin(&instance, roll::Options { step, window }, &monitor)?;
        if self.follow {
            let is_local = instance.store().local_root().is_some();
            tracing::info!("Following the archive of instance {}", instance.name());
            return follow(&mut roller, &server, if is_local { LOCAL_PAUSE } else { REMOTE_PAUSE }, &monitor);
        }
        let Outcome { stored, left } = catch_up(&mut roller, &server, &monitor)?;
        tracing::info!(
            "Rolled backups stored: {stored}. The archive has {} of WAL after the newest backup; the next comes with the \
             source's first checkpoint after {}",
            human_size(left),
            human_size(step)
        );
        Ok(())
    }
}
