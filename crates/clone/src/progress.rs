//! Showing how far a server has replayed.
//!
//! A server takes no connection before its target. But its recovering process names the segment at hand in its title,
//! wherever the WAL comes from.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use jiff::Timestamp;
use nix::unistd::Pid;
use pgthaw_catalog::procfs;
use pgthaw_engine::recovery::{Action, Goal, Plan};
use pgthaw_engine::{Monitor, Progress};
use pgthaw_pgformat::Lsn;
use pgthaw_pgformat::wal::{SegmentName, SegmentSize};

use crate::config::is_long_replay;
use crate::process;

const INTERVAL: Duration = Duration::from_millis(100);
/// Looking for a server reads all of `/proc`, and the user may take hours to start one.
const INTERVAL_WITHOUT_SERVER: Duration = Duration::from_millis(500);

pub(crate) enum Watched {
    Child(Pid),
    /// Whichever server the user starts in this directory.
    In(PathBuf),
}

/// Reports until the replay has ended, or this is dropped.
pub struct ReplayWatch {
    /// Is sent a message once the replay is known to be complete, and closed to stop the thread in any case.
    finished: Option<mpsc::Sender<()>>,
    thread: Option<JoinHandle<()>>,
}

struct Reporter {
    progress: Arc<dyn Progress>,
    size: SegmentSize,
    start: Lsn,
    /// Not known with the user's own `restore_command`.
    end: Option<Lsn>,
    /// The server will stay in recovery at its target.
    pauses: bool,
    times: Vec<(Lsn, Timestamp)>,
    reported: Lsn,
}

/// The segment that a process says it is replaying or waiting for.
fn segment_at_hand(pid: Pid) -> Option<SegmentName> {
    let title = procfs::title(pid)?;
    title.rsplit_once("startup")?.1.split([' ', '\0']).find_map(SegmentName::parse)
}

fn recovering_process(postmaster: Pid) -> Option<Pid> {
    process::children(postmaster).find(|pid| segment_at_hand(*pid).is_some())
}

impl Reporter {
    fn reach(&mut self, position: Lsn) {
        let position = position.min(self.end.unwrap_or(position)).max(self.reported);
        let passed = &self.times[..self.times.partition_point(|(start, _)| *start <= position)];
        if let Some((_, time)) = passed.last() {
            self.progress.remark(&format!("at {}", time.strftime("%Y-%m-%d %H:%M:%S+00")));
        }
        self.progress.advance(position.0 - self.reported.0);
        self.reported = position;
    }

    fn watch(&mut self, watched: Watched, finished: &mpsc::Receiver<()>) {
        let postmaster = loop {
            match &watched {
                Watched::Child(pid) => break *pid,
                Watched::In(directory) => match process::server_in(directory) {
                    Some(pid) => break pid,
                    None if finished.recv_timeout(INTERVAL_WITHOUT_SERVER)
                        == Err(RecvTimeoutError::Timeout) => {}
                    None => return,
                },
            }
        };
        self.progress.begin("Replaying WAL", self.end.map_or(0, |end| end.0 - self.start.0));
        let is_complete = self.follow(postmaster, matches!(watched, Watched::In(_)), finished);
        if is_complete && let Some(end) = self.end {
            self.reach(end);
        }
        self.progress.end();
    }

    /// Returns whether the replay is complete. With `ends_alone`, nobody will say so, and it is taken to be when the server
    /// has opened, or rests in its last segment.
    fn follow(&mut self, postmaster: Pid, ends_alone: bool, finished: &mpsc::Receiver<()>) -> bool {
        let mut recovering = None;
        let mut before: Option<Lsn> = None;
        loop {
            match finished.recv_timeout(INTERVAL) {
                Err(RecvTimeoutError::Timeout) => {}
                told => return told.is_ok(),
            }
            recovering = recovering.or_else(|| recovering_process(postmaster));
            if ends_alone && !process::is_recovering(postmaster) {
                return !process::has_exited(postmaster);
            }
            let now = recovering.and_then(segment_at_hand).and_then(|name| name.start(self.size));
            let last = self.end.map(|end| self.size.segment_start(Lsn(end.0.saturating_sub(1))));
            if self.pauses && now.is_some() && now == last && now == before {
                return true;
            }
            // A server first looks ahead at its checkpoint, so a segment counts only once it has gone on from there.
            match (before, now) {
                (Some(before), Some(now)) if before < now => self.reach(now),
                _ => self.reach(self.reported),
            }
            before = now.or(before);
        }
    }
}

impl ReplayWatch {
    /// Does nothing unless `monitor` shows progress, and the plan has more to replay than a quiet backup's own WAL.
    pub(crate) fn start(plan: &Plan, watched: Watched, monitor: &Monitor) -> Self {
        let has_replay = !plan.segments.is_empty() || is_long_replay(plan) || plan.goal == Goal::Unproven;
        let (Some(progress), true) = (monitor.progress.clone(), has_replay) else {
            return Self { finished: None, thread: None };
        };
        let info = plan.image.info();
        let end = match plan.goal {
            Goal::Record(last) => Some(last.end),
            Goal::BackupEnd => Some(info.stop_lsn),
            Goal::ArchiveEnd | Goal::Unproven => None,
        };
        let start = info.start_lsn;
        let pauses = plan.action == Action::Pause;
        let times = plan.times.clone();
        let mut reporter = Reporter {
            progress,
            size: info.cluster.segment_size,
            start,
            end,
            pauses,
            times,
            reported: start,
        };
        let (finished, told) = mpsc::channel();
        let thread = std::thread::Builder::new().spawn(move || reporter.watch(watched, &told)).ok();
        Self { finished: Some(finished), thread }
    }

    /// The server has replayed all that it was to.
    pub(crate) fn finish(self) {
        if let Some(finished) = &self.finished {
            let _ = finished.send(());
        }
    }
}

impl Drop for ReplayWatch {
    fn drop(&mut self) {
        self.finished = None;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}
