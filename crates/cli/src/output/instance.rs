//! An instance's backups, with their leases and logs, as `show` gathers them.

use std::collections::HashMap;

use pgthaw_catalog::{BackupId, Claim, Control, Instance, LeaseRecord, Listing};
use serde_json::{Value, json};

use super::{backups, local_time, printable_lines};
use crate::error::Result;
use crate::identity::in_expected_order;

pub struct InstanceView {
    pub name: String,
    pub listing: Listing,
    /// Each with the backups that it covers, newest first.
    leases: Vec<(LeaseRecord, Vec<BackupId>)>,
    logs: HashMap<BackupId, String>,
}

impl InstanceView {
    pub fn of_file(control: Control) -> Self {
        let listing = Listing::new(vec![control], Vec::new());
        Self { name: String::new(), listing, leases: Vec::new(), logs: HashMap::new() }
    }

    pub fn of(instance: &Instance, only: Option<&BackupId>, with_logs: bool) -> Result<Self> {
        let all = instance.list()?;
        let leases =
            instance.leases(false).inspect_err(|error| tracing::warn!("{error}")).unwrap_or_default();
        let covering = |lease: &LeaseRecord| {
            (lease.clone(), all.covered_by(lease).into_iter().cloned().collect::<Vec<_>>())
        };
        let leases =
            leases.iter().map(covering).filter(|(_, ids)| only.is_none_or(|id| ids.contains(id))).collect();
        // A merge may have put another backup in the place of a parent.
        let as_shown = |backup: &Control| {
            let mut shown = backup.clone();
            shown.info.parent_id =
                all.parent(backup).map(|parent| parent.info.id.clone()).or(shown.info.parent_id);
            shown
        };
        let shown: Vec<Control> = match only {
            Some(id) => vec![as_shown(all.get(id)?)],
            None => {
                for (id, error) in all.unreadable() {
                    tracing::warn!("cannot show backup {id}: {error}");
                }
                all.all().iter().map(as_shown).collect()
            }
        };
        let mut logs = HashMap::new();
        for Control { info, .. } in &shown {
            if with_logs && let Some(bytes) = instance.log(&info.id)? {
                logs.insert(info.id.clone(), String::from_utf8_lossy(&bytes).into_owned());
            }
        }
        Ok(Self { name: instance.name().to_string(), listing: Listing::new(shown, Vec::new()), leases, logs })
    }

    /// What follows the backups in plain text.
    pub fn remarks(&self) -> String {
        let lease = |(lease, ids): &(LeaseRecord, Vec<BackupId>)| match ids.first() {
            Some(id) => format!("# Backup {id} is in use by {lease}"),
            None => format!("# The instance is in use by {lease}"),
        };
        let mut lines: Vec<String> = self.leases.iter().map(lease).collect();
        for Control { info, .. } in self.listing.all() {
            let Some(log) = self.logs.get(&info.id) else { continue };
            lines.push(format!("# Log of backup {}", info.id));
            lines.extend(log.lines().map(str::to_owned));
        }
        printable_lines(lines)
    }

    pub fn json(&self) -> Value {
        let lease = |(lease, _): &(LeaseRecord, _)| match &lease.claim {
            Claim::Overlay { directory, .. } => {
                json!({ "id": lease.id, "host": lease.host, "directory": directory.to_string() })
            }
            _ => {
                json!({ "id": lease.id, "host": lease.host, "pid": lease.pid, "expire-time": lease.expires.map(local_time) })
            }
        };
        let backup = |backup: &Control| {
            let id = &backup.info.id;
            let mut fields = backups::json(backup);
            fields["leases"] = self.leases.iter().filter(|(_, ids)| ids.contains(id)).map(lease).collect();
            if let Some(log) = self.logs.get(id) {
                fields["log"] = json!(log);
            }
            fields
        };
        json!({ "instance": self.name, "backups": in_expected_order(self.listing.in_order().into_iter().map(backup)) })
    }
}
