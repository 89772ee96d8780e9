//! Discarding a clone's changes, and moving it to another state.

use pgthaw_engine::Monitor;
use pgthaw_engine::recovery::{Plan, Request};
use pgthaw_engine::select::Selection;

use super::lock::Lock;
use super::{CloneDir, OVERLAY, Running, Spec};
use crate::image::private_directory;
use crate::server::{Fixtures, UrlNames};
use crate::{ImageOptions, Isolation, Origin, PrivateServer, Result, ServerOptions};

/// The state that a reset leaves a clone in. It has been found to be within reach, so the changes can go.
pub struct Destination {
    /// As in [`Spec`].
    source: Vec<String>,
    url_names: Option<UrlNames>,
    pub(super) plan: Plan,
}

impl Destination {
    /// The state that the clone began with.
    pub fn original(spec: &Spec, selection: &Selection, monitor: &Monitor) -> Result<Self> {
        let selection = selection.with_state(spec.state)?;
        let request = Request { is_pinned: true, ..spec.request.clone() };
        let destination = Self::new(spec, spec.source.clone(), &selection, &request, monitor)?;
        // The latest URL may name a database that only the clone's changes have.
        Ok(Self { url_names: spec.url_names.clone(), ..destination })
    }

    /// Another state, in which the clone is to keep its URL.
    pub fn new(
        spec: &Spec,
        source: Vec<String>,
        selection: &Selection,
        request: &Request,
        monitor: &Monitor,
    ) -> Result<Self> {
        let plan = pgthaw_engine::recovery::plan(selection, request, monitor)?;
        crate::server::check_promotes(&plan)?;
        // A clone that an earlier pgthaw has made has only its latest URL.
        let url_names = spec.url_names.clone().or(spec.endpoint.as_ref().map(UrlNames::of));
        Ok(Self { source, url_names, plan })
    }
}

impl CloneDir {
    /// Starts a throwaway server at `destination`, as the clone would be started there. Only that shows for certain
    /// that the state has the clone's database and role, and can be run on this machine.
    pub fn try_out(&self, destination: &Destination, monitor: &Monitor) -> Result<()> {
        let kept = self.options(&self.spec()?);
        let image = ImageOptions { cache_directory: self.path.clone(), persist: false, ..kept.image };
        let isolation = Isolation::IfPossible;
        let options = ServerOptions { image, isolation, listen: None, log: None, ..kept };
        let origin = Origin::Fresh(Box::new(destination.plan.clone()));
        let fixtures = Fixtures { url_names: destination.url_names.clone(), ..Fixtures::default() };
        PrivateServer::start_with(&origin, &options, fixtures, monitor).map(drop)
    }

    /// Stops it, discards its changes, and has it begin at `destination` from now on.
    fn move_to(&self, destination: &Destination, isolate: bool) -> Result<(Lock, Spec)> {
        self.stop()?;
        let lock = self.lock()?;
        let Destination { source, url_names, plan } = destination;
        let info = plan.image.info();
        let before = self.spec()?;
        let spec = Spec {
            source: source.clone(),
            backup_id: info.id.to_string(),
            state: info.state,
            request: plan.pinned(),
            url_names: url_names.clone(),
            seals_next_start: isolate || before.seals_next_start,
            ..before
        };
        // In this order, no crash leaves changes on a backup that is not theirs, or not kept for them.
        self.discard_changes()?;
        Origin::Fresh(Box::new(plan.clone()))
            .keep_for_overlay(&private_directory(&self.path.join(OVERLAY))?)?;
        self.save(&spec)?;
        Ok((lock, spec))
    }

    /// Leaves it stopped. With `isolate`, its next start is sealed.
    pub fn reset(&self, destination: &Destination, isolate: bool) -> Result<()> {
        self.move_to(destination, isolate).map(drop)
    }

    /// `isolate` is as for [`CloneDir::start`].
    pub fn reset_and_start(
        &self,
        destination: Destination,
        isolate: bool,
        monitor: &Monitor,
    ) -> Result<Running> {
        let (lock, spec) = self.move_to(&destination, isolate)?;
        let origin = Origin::Fresh(Box::new(destination.plan));
        Ok(Running { server: self.boot(spec, origin, monitor)?, lock })
    }
}
