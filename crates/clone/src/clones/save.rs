//! Keeping a clone's present state as a snapshot.

use pgthaw_engine::Monitor;
use pgthaw_engine::select::Selection;
use pgthaw_engine::snapshot::Place;

use super::{CloneDir, Running, Spec};
use crate::Result;

impl CloneDir {
    /// Stops the clone if it runs, and leaves it stopped. Its server is started in between, sealed if it was before, so
    /// that one which was killed has recovered.
    pub fn save_snapshot(
        &self,
        selection: &Selection,
        place: &Place,
        isolate: bool,
        monitor: &Monitor,
    ) -> Result<()> {
        self.stop()?;
        let sealing = self.spec()?.seals_next_start;
        let Running { server, lock } = self.start(selection, isolate, monitor)?;
        let saved = server.save(place, monitor);
        // This start was not the user's, who may have asked for the next one to be sealed.
        self.save(&Spec { seals_next_start: sealing, ..self.spec()? })?;
        drop(lock);
        saved
    }
}
