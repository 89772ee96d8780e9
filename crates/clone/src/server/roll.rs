//! One step of rolling forward: a server that replays a plan, takes no connection, and shuts down at its target.

use std::sync::Arc;

use pgthaw_engine::Monitor;
use pgthaw_engine::derived::StoppedCopy;
use pgthaw_engine::recovery::Plan;

use super::network::Network;
use super::{ServerOptions, fixed_settings, serve_in_background};
use crate::postmaster::Launch;
use crate::progress::{ReplayWatch, Watched};
use crate::seal::Seal;
use crate::stopped::Frozen;
use crate::workspace::Workspace;
use crate::{ImageOptions, Installation, Mount, Origin, Result};

/// Returns the copy as the server has left it. It is no longer mounted.
pub fn replay(plan: &Plan, options: &ServerOptions, monitor: &Monitor) -> Result<Arc<dyn StoppedCopy>> {
    let owner = options.image.owner;
    let installation = Installation::require(plan.image.info().cluster.major, options.pg_bin.as_deref())?;
    let seal = Seal::new(options.isolation)?;
    let workspace = Workspace::create(&Workspace::choose_path(owner)?, owner)?;
    let network = Network::prepare(&workspace, None, None)?;
    let mut settings = fixed_settings(&network, &options.image.settings, seal.is_some())?;
    settings.push(("hot_standby", "off".into()));
    let launch = Launch {
        program: installation.program("postgres"),
        data: workspace.data(),
        log: options.log.clone().unwrap_or_else(|| workspace.file("server.log")),
        owner,
        settings,
        seal,
    };
    launch.open_log()?;
    let image = ImageOptions { installation: Some(installation), ..options.image.clone() };
    let fs = serve_in_background(Mount::new(&Origin::Fresh(Box::new(plan.clone())), &launch.data, &image)?);

    let mut postmaster = launch.start()?;
    let watch = ReplayWatch::start(plan, Watched::Child(postmaster.pid()), monitor);
    if !postmaster.wait(monitor)? {
        drop(watch);
        return Err(postmaster.failure("failed to replay the WAL"));
    }
    watch.finish();
    super::check_storage(&fs)?;
    Ok(Arc::new(Frozen::new(fs, plan.image.clone())?))
}
