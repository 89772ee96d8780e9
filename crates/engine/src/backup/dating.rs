//! The time of a backup's data.

use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use pgthaw_catalog::BackupInfo;
use pgthaw_pgformat::ControlFile;

use super::server::Server;
use crate::Result;
use crate::recovery::server_time;

const SECOND: Duration = Duration::from_secs(1);
/// A standby whose data is older than this is worth a warning.
const STALE: SignedDuration = SignedDuration::from_mins(5);

/// `info` has the server's clock at the start as `state_since`, and at the stop as `recovery_time`.
/// `last_commit` is the last in the backup's own WAL.
pub(super) fn date(
    info: &mut BackupInfo,
    last_commit: Option<Timestamp>,
    control: &ControlFile,
    server: Option<&Server>,
) -> Result<()> {
    if !info.from_standby {
        info.recovery_time = info.recovery_time.max(last_commit);
        info.state_since = info.state_since.max(last_commit);
        return Ok(());
    }
    // With no commit in its WAL, the last was before its checkpoint, of which only the second is known.
    let after_checkpoint = Timestamp::from_second(control.checkpoint.time.saturating_add(1)).ok();
    let replayed = server.map(Server::last_replayed_time).transpose()?.flatten();
    let now = info.time();
    let latest_possible = [after_checkpoint, replayed].into_iter().flatten().fold(now, Timestamp::min);
    let time = last_commit.unwrap_or(latest_possible);
    info.recovery_time = Some(time);
    info.state_since = Some(time);
    let is_cut_off = !server.map_or(Ok(true), Server::is_receiving)?;
    if is_cut_off || now.duration_since(time) > STALE {
        let how = if is_cut_off { "is not connected to a primary, and has" } else { "has" };
        let since = server_time(time);
        tracing::warn!("the standby {how} replayed no commit since {since}; the backup counts as that old");
    }
    Ok(())
}

/// A recovery time is shown as a whole second. Waiting for that second to begin keeps whatever is done after the
/// command has returned out of a recovery to it.
pub(super) fn await_shown_time(info: &BackupInfo) {
    let (Some(shown), Some(end)) = (info.shown_time(), info.end_time) else { return };
    // A primary's clock may differ from ours, so only the time that has passed here is counted.
    let clock_at_end = if info.from_standby { end } else { info.time() };
    let passed = Timestamp::now().duration_since(end).max(SignedDuration::ZERO);
    if let Ok(left) = Duration::try_from(shown.duration_since(clock_at_end) - passed) {
        std::thread::sleep(left.min(SECOND));
    }
}
