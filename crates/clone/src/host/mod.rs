//! What this machine has of the things that a cluster depends on, and how to install the rest.

pub(crate) mod library;
pub(crate) mod locale;
pub(crate) mod stored;
pub(crate) mod zone;

use std::path::Path;

use crate::{Error, refused};

/// Something that the source had, and this machine has not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Lack {
    /// Such as "the locale en_NZ.utf8".
    thing: String,
    /// A sentence that says how to get it.
    remedy: String,
}

impl Lack {
    /// `consequence` says what happens to the copy for want of it.
    pub(crate) fn describe(&self, consequence: &str) -> String {
        format!("{} is not installed here, so {consequence}; {}", self.thing, self.remedy)
    }

    pub(crate) fn warn(&self, consequence: &str) {
        tracing::warn!("{}", self.describe(consequence));
    }

    /// `way_round` is an option with which the user can go on regardless.
    pub(crate) fn error(&self, consequence: &str, way_round: Option<&str>) -> Error {
        let message = format!("{} is not installed here, so {consequence}", self.thing);
        match way_round {
            Some(option) => refused(message, format!("{}, or go on without it with {option}", self.remedy)),
            None => refused(message, &self.remedy),
        }
    }
}

/// Collects what each lack affects, so that it is told of once. The order is kept.
pub(crate) fn group_by_lack(affected: impl IntoIterator<Item = (Lack, String)>) -> Vec<(Lack, Vec<String>)> {
    let mut groups: Vec<(Lack, Vec<String>)> = Vec::new();
    for (lack, name) in affected {
        match groups.iter_mut().find(|(known, _)| *known == lack) {
            Some((_, names)) => names.push(name),
            None => groups.push((lack, vec![name])),
        }
    }
    groups
}

/// Debian's way is given to every machine that does not have Red Hat's.
fn is_red_hat() -> bool {
    Path::new("/usr/bin/dnf").exists() && !Path::new("/usr/bin/apt-get").exists()
}

fn install(package: &str) -> String {
    let program = if is_red_hat() { "dnf" } else { "apt-get" };
    format!("sudo {program} install {package}")
}

/// Whether a name from a backup can stand in a command that the user may paste.
fn is_plain(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "_-.@".contains(c))
}
