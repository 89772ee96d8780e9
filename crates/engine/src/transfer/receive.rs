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
    let spaces = info
        .tablespaces
        .iter()
        .chain(manifest.tablespaces_created.iter().map(|creation| &creation.tablespace));
    for location in spaces.map(|space| space.location.as_path()) {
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
    let unmapped = info
        .external_directories
        .iter()
        .find(|directory| layout.external.iter().all(|mapping| mapping.from != directory.location.as_path()));
    if let Some(directory) = unmapped.filter(|_| !layout.skip_external) {
        let hint = format!(
            "allow a place for it with --external-mapping {}=DIRECTORY, or use --skip-external-dirs",
            directory.location
        );
        return Err(Error::refused(
            format!("the stream has the external directory {}, outside the destination", directory.location),
            hint,
        ));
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
    Assembler::begin(&mut placement, layout.skip_external, options.durability, monitor)
        .and_then(|assembler| assemble(assembler, input, &manifest))
        .inspect_err(|_| placement.undo())?;
    tracing::info!("Restore of backup {} completed.", info.id);
    Ok(())
}

fn assemble(mut assembler: Assembler<'_>, input: &mut dyn Read, manifest: &Manifest) -> Result<()> {
    let mut parent = None;
    for (state, further_parts) in &manifest.backups {
        assembler.apply(input, further_parts, *state, parent)?;
        parent = Some(*state);
    }
    if let Some(link) = assembler.entries().iter().find(|entry| !stays_inside(entry)) {
        return Err(Error::Failed(format!(
            "the stream has the link {}, which leads out of the destination",
            link.path.escape_ascii()
        )));
    }
    assembler.verify()?;
    assembler.add(input, manifest.additions)?;
    assembler.finish()
}
