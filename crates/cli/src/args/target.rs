//! The options that say how far to recover.

use clap::{ArgGroup, Args, ValueEnum};
use pgthaw_engine::recovery::{Action, Purpose, Request, Shortcuts, Target, Timeline};
use pgthaw_pgformat::Lsn;

use crate::error::{Error, Result};
use crate::{time, values};

#[derive(Clone, Copy, ValueEnum)]
enum Stop {
    Immediate,
    Latest,
}

#[derive(Clone, Copy, ValueEnum)]
enum ActionArg {
    Pause,
    Promote,
    Shutdown,
}

/// A target, and the timeline that it implies.
type Aim = (Target, Option<Timeline>);

fn time_target(text: &str) -> Result<Aim, String> {
    match &*text.trim().to_ascii_lowercase() {
        "current" => Ok((Target::Latest, Some(Timeline::Current))),
        "latest" => Ok((Target::Latest, Some(Timeline::Latest))),
        _ => Ok((Target::Time(time::parse(text)?), None)),
    }
}

fn timeline(text: &str) -> Result<Timeline, &'static str> {
    match &*text.trim().to_ascii_lowercase() {
        "current" => Ok(Timeline::Current),
        "latest" => Ok(Timeline::Latest),
        number => {
            number.parse().map(Timeline::Number).map_err(|_| "expected current, latest or a decimal number")
        }
    }
}

#[derive(Args)]
#[command(next_help_heading = "Recovery target", group = ArgGroup::new("target"))]
#[group(id = "recovery")]
pub struct TargetArgs {
    /// Recover to this time; local unless it has a zone. Also "current" or "latest", for the end of that timeline
    #[arg(long, visible_alias = "at", value_name = "TIME", value_parser = time_target, group = "target")]
    recovery_target_time: Option<Aim>,
    /// Recover to the end of this transaction
    #[arg(long, value_name = "XID", group = "target")]
    recovery_target_xid: Option<u64>,
    /// Recover to this position in the WAL
    #[arg(long, value_name = "LSN", group = "target")]
    recovery_target_lsn: Option<Lsn>,
    /// Recover to this restore point
    #[arg(long, value_name = "NAME", group = "target")]
    recovery_target_name: Option<String>,
    /// Recover to the end of the backup, or to the end of production's history
    #[arg(long, alias = "recovery-target", value_name = "WHERE", group = "target")]
    #[arg(value_enum, ignore_case = true)]
    recovery_target_stop: Option<Stop>,
    /// Whether the time, transaction or LSN itself is included [default: true]
    #[arg(long, value_name = "BOOLEAN", value_parser = values::boolean, num_args = 0..=1, default_missing_value = "true")]
    recovery_target_inclusive: Option<bool>,
    /// current, latest or a number [default: the one that production was on]
    #[arg(long, value_name = "TIMELINE", value_parser = timeline)]
    recovery_target_timeline: Option<Timeline>,
    /// What the server does at the target [default: pause after a restore, promote on a mount]
    #[arg(long, value_enum, ignore_case = true, value_name = "ACTION")]
    recovery_target_action: Option<ActionArg>,
    /// Have the server fetch WAL with this command, not from the catalog
    #[arg(long, value_name = "COMMAND")]
    restore_command: Option<String>,
    /// Start from a server's backup, even where a rolled one is nearer to the target
    #[arg(long)]
    no_rolled: bool,
}

impl TargetArgs {
    pub fn request(&self, purpose: Purpose) -> Result<Request> {
        let stop = self.recovery_target_stop.map(|stop| match stop {
            Stop::Immediate => (Target::Immediate, None),
            Stop::Latest => (Target::Latest, Some(Timeline::Latest)),
        });
        let exact = (self.recovery_target_xid.map(Target::Xid))
            .or(self.recovery_target_lsn.map(Target::Lsn))
            .or(self.recovery_target_name.clone().map(Target::Name));
        let (target, implied) =
            stop.or(self.recovery_target_time.clone()).or(exact.map(|target| (target, None))).unzip();
        let can_be_excluded = matches!(target, Some(Target::Time(_) | Target::Xid(_) | Target::Lsn(_)));
        if self.recovery_target_inclusive.is_some() && !can_be_excluded {
            let why = "--recovery-target-inclusive needs a time, a transaction or an LSN as the target";
            return Err(Error::usage(why));
        }
        Ok(Request {
            purpose,
            target,
            exclusive: self.recovery_target_inclusive == Some(false),
            timeline: self.recovery_target_timeline.or(implied.flatten()),
            action: self.recovery_target_action.map(|action| match action {
                ActionArg::Pause => Action::Pause,
                ActionArg::Promote => Action::Promote,
                ActionArg::Shutdown => Action::Shutdown,
            }),
            restore_command: self.restore_command.clone(),
            is_pinned: false,
            shortcuts: if self.no_rolled { Shortcuts::IndexOnly } else { Shortcuts::All },
        })
    }
}
