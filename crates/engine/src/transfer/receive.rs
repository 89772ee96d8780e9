//! The receiving end, which trusts the stream with nothing outside the places that its own user has named.

use std::io::Read;
use std::path::{Component, Path};

use pgthaw_catalog::document;
use pgthaw_storage::Durability;

use super::manifest::{Manifest, stays_inside};
use crate::restore::Layout;
use crate::restore::assembler::Assembler;
use crate::restore::placement::Placement;
use crate::{Error, Monitor, Result};

pub struct ReceiveOptions {
    pub layout: Layout,
    pub durability: Durability,
}

/// The stream names places on the sender's host. Here, each must be inside the destination or have been mapped.
fn check_places(manifest: &Manifest, layout: &Layout) -> Result<()> {
    let info = &manifest.info;
    let created = manifest.tablespaces_created.iter().map(|creation| &creation.tablespace);
    for location in info.tablespaces.iter().chain(created).map(|space| space.location.as_path()) {
        let within = location
            .strip_prefix(info.pgdata.as_path())
            .is_ok_and(|rest| rest.components().all(|part| matches!(part, Component::Normal(_))));
        if !within && layout.tablespaces.iter().all(|mapping| mapping.from != location) {
            let shown = location.display();
            return Err(Error::refused(
                format!("the stream has a tablespace at {shown}, outside the destination"),
                format!("allow a place for it with -T {shown}=DIRECTORY"),
            ));
        }
    }
    for location in info.external_directories.iter().map(|directory| &directory.location) {
        if !layout.skip_external && layout.external.iter().all(|mapping| mapping.from != location.as_path()) {
            return Err(Error::refused(
                format!("the stream has the external directory {location}, outside the destination"),
                format!(
                    "allow a place for it with --external-mapping {location}=DIRECTORY, or use --skip-external-dirs"
                ),
            ));
        }
    }
    Ok(())
}

pub fn receive(input: &mut dyn Read, options: &ReceiveOptions, monitor: &Monitor) -> Result<()> {
    let manifest: Manifest = document::read_counted(input, Manifest::KIND, "the stream")?;
    let info = &manifest.info;
    let layout = Layout { incremental: None, ..options.layout.clone() };
    check_places(&manifest, &layout)?;
    let mut placement = Placement::plan(info, &manifest.tablespaces_created, &layout)?;
    if placement.linked.is_empty() {
        placement.check_space([(Path::new(""), info.sizes.pgdata_bytes)].into_iter())?;
    }
    tracing::info!("Receiving backup {} into {}", info.id, placement.pgdata.display());
    Assembler::begin(&mut placement, options.durability, monitor)
        .and_then(|assembler| assemble(assembler, input, &manifest))
        .inspect_err(|_| placement.undo())?;
    tracing::info!("Restore of backup {} completed.", info.id);
    Ok(())
}

fn assemble(mut assembler: Assembler<'_>, input: &mut dyn Read, manifest: &Manifest) -> Result<()> {
    for (state, further_parts) in &manifest.backups {
        assembler.apply(input, further_parts, *state)?;
    }
    if let Some(link) = assembler.entries.iter().find(|entry| !stays_inside(entry)) {
        let link = link.path.escape_ascii();
        return Err(Error::Failed(format!(
            "the stream has the link {link}, which leads out of the destination"
        )));
    }
    assembler.verify()?;
    assembler.add(input, manifest.additions)?;
    assembler.finish()
}
