//! A backup as a filesystem that is ready for a server: with its WAL, confined, and configured.

use std::collections::HashMap;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use pgthaw_catalog::{self as catalog, Image, ImageInfo, Instance, Kind};
use pgthaw_engine::recovery::{self, Action, Goal, Plan, Request};
use pgthaw_engine::select::Selection;
use pgthaw_engine::{IoContext, Monitor};
use pgthaw_fuse::{Filesystem, OverlayHeader, Owner};
use pgthaw_pgformat::paths;
use pgthaw_storage::durable;
use serde_json::json;

use crate::config::{self, ConfigMode, Replaced};
use crate::databases::{self, StoredDatabases};
use crate::{Result, Setting, confine, refused, wal};

#[derive(Clone)]
pub struct ImageOptions {
    pub owner: Owner,
    pub cache_bytes: u64,
    pub overlay_bytes: u64,
    /// Where the overlay spills, or is kept.
    pub cache_directory: PathBuf,
    pub persist: bool,
    pub config: ConfigMode,
    pub settings: Vec<Setting>,
    /// The programs that will run on it, where that is known.
    pub installation: Option<crate::Installation>,
}

/// What an image is made from.
pub enum Origin {
    Fresh(Box<Plan>),
    /// A persistent overlay that exists already, and the backup under it.
    Resumed(Arc<dyn Image>, Option<Instance>),
}

impl Origin {
    /// An overlay that exists decides the backup and the target, so that the newest backup is not meant
    /// just because none is named.
    pub fn find(
        selection: &Selection,
        request: &Request,
        options: &ImageOptions,
        monitor: &Monitor,
    ) -> Result<Self> {
        let directory = &options.cache_directory;
        let header = if options.persist { OverlayHeader::read(directory)? } else { None };
        let Some(header) = header else {
            return Ok(Origin::Fresh(Box::new(recovery::plan(selection, request, monitor)?)));
        };
        let plain = Request { purpose: request.purpose, ..Request::default() };
        let request = Request { shortcuts: plain.shortcuts, ..request.clone() };
        if request != plain && serde_json::from_str(&header.label).ok() != Some(request) {
            return Err(refused(
                format!("the overlay in {} was made with another recovery target", directory.display()),
                "leave out the target to mount it as it is, or name another --cache-dir",
            ));
        }
        let selection = selection.with_state(header.state)?;
        Ok(Origin::Resumed(Arc::new(selection.open()?), selection.instance().cloned()))
    }

    pub(crate) fn image(&self) -> &Arc<dyn Image> {
        match self {
            Origin::Fresh(plan) => &plan.image,
            Origin::Resumed(image, _) => image,
        }
    }

    pub(crate) fn plan(&self) -> Option<&Plan> {
        if let Origin::Fresh(plan) = self { Some(plan) } else { None }
    }

    pub fn info(&self) -> &ImageInfo {
        self.image().info()
    }

    /// Keeps the backup in its catalog, beyond this process, for the overlay in `directory`. The overlay's changes
    /// are worth nothing without it, so only a catalog that is read-only is an excuse.
    pub(crate) fn keep_for_overlay(&self, directory: &Path) -> Result<()> {
        let instance = match self {
            Origin::Fresh(plan) => &plan.instance,
            Origin::Resumed(_, instance) => instance,
        };
        let Some(instance) = instance else { return Ok(()) };
        let id = &self.info().id;
        match instance.keep_for_overlay(self.info().state, directory) {
            Err(catalog::Error::Storage(error)) if error.is_read_only() => {
                tracing::warn!("the catalog is read-only here, so nothing keeps backup {id} for this copy");
                Ok(())
            }
            Err(error) => {
                let message = format!("cannot write the lease that keeps backup {id} for this copy: {error}");
                Err(catalog::Error::Invalid(message).into())
            }
            Ok(()) => Ok(()),
        }
    }

    pub(crate) fn build(&self, options: &ImageOptions) -> Result<(Filesystem, Replaced)> {
        let directory = private_directory(&options.cache_directory)?;
        if options.persist {
            self.keep_for_overlay(&directory)?;
        }
        let fs_options = pgthaw_fuse::Options {
            cache_bytes: options.cache_bytes,
            overlay_bytes: options.overlay_bytes,
            spill_directory: directory.clone(),
            redirect_link: Some(confine::redirect_tablespaces(self.info().cluster.major)),
        };
        let mut replaced = Replaced::default();
        let fs = match self {
            Origin::Fresh(plan) if plan.goal == Goal::Unproven && plan.action == Action::Pause => {
                return Err(refused(
                    "a mount with --restore-command cannot pause: clients could see states before the target",
                    "let it promote, which is the default",
                ));
            }
            Origin::Fresh(plan) => {
                // A persistent overlay is labelled with the recovery that it was made with.
                let label = if options.persist { Some(json!(plan.request).to_string()) } else { None };
                let fs = Filesystem::new(plan.image.clone(), fs_options, label)?;
                wal::supply(&fs, plan, options.config, &directory)?;
                confine::confine(&fs, plan)?;
                replaced = config::write(&fs, plan, options)?;
                fs
            }
            Origin::Resumed(image, instance) => {
                let archive = instance.as_ref().map(|instance| Arc::new(instance.archive()));
                let supplier = archive.map(|archive| wal::Supplier::new(archive, &directory, HashMap::new()));
                let resupply = |key: &str| supplier.as_ref()?.segment(key);
                let fs = Filesystem::resume(image.clone(), fs_options, &resupply)?;
                // No server can be running on a mount that is only now being made.
                if fs.resolve(paths::PID_FILE.as_bytes()).is_ok() {
                    fs.remove_file(paths::PID_FILE.as_bytes())?;
                }
                config::amend(&fs, &options.settings)?;
                fs
            }
        };
        fs.checkpoint()?;
        Ok((fs, replaced))
    }

    /// Says what someone who starts a server on a mount would otherwise find out too late.
    pub fn warn_of_surprises(&self) {
        let stored = StoredDatabases::in_backup(&**self.image());
        stored.warn_of_missing_locales();
        if matches!(self, Origin::Fresh(_)) {
            databases::warn_of_stored_settings(&**self.image());
            if self.info().kind != Kind::Snapshot {
                stored.warn_of_unlogged_tables(&[]);
            }
        }
    }
}

/// Makes a directory if it is missing, and returns its canonical path.
pub(crate) fn private_directory(path: &Path) -> Result<PathBuf> {
    let is_missing = |ancestor: &&Path| !ancestor.exists() && !ancestor.as_os_str().is_empty();
    let missing: Vec<&Path> = path.ancestors().take_while(is_missing).collect();
    DirBuilder::new().recursive(true).mode(0o700).create(path).doing("create", path)?;
    missing.iter().try_for_each(|made| durable::sync_directory(durable::parent(made))).doing("sync", path)?;
    Ok(path.canonicalize().doing("resolve", path)?)
}
