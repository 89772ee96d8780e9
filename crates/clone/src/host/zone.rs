//! Time zones. A server has its own set of them, or uses the system's.

use std::path::Path;

use super::{Lack, install};
use crate::Installation;

const SYSTEM_ZONES: &str = "/usr/share/zoneinfo";

pub(crate) enum Zone {
    Known,
    /// The very same zone is known by this name.
    KnownAs(String),
    Missing(Lack),
}

/// The other names of a zone, by the lines `L TARGET LINK` of the zone database's source. Newer distributions
/// install that whole, but leave out the files for names such as US/Eastern.
fn other_names(source: &str, name: &str) -> Vec<String> {
    let links = source.lines().filter_map(|line| line.strip_prefix("L ")?.split_once(' '));
    let other = |(target, link): (&str, &str)| {
        if link.eq_ignore_ascii_case(name) {
            return Some(target.to_owned());
        }
        target.eq_ignore_ascii_case(name).then(|| link.to_owned())
    };
    links.filter_map(other).collect()
}

pub(crate) fn find(name: &str, installation: &Installation) -> Zone {
    let own = installation.zone_directory();
    let directory = own.as_deref().unwrap_or(Path::new(SYSTEM_ZONES));
    // Only the server knows all the other ways to write a zone, but asking it takes a moment.
    let is_known = |name: &str| directory.join(name).is_file() || installation.accepts("timezone", name);
    // Every server knows GMT, so one that refuses it cannot be asked.
    if is_known(name) || !installation.accepts("timezone", "GMT") {
        return Zone::Known;
    }
    let source = std::fs::read_to_string(Path::new(SYSTEM_ZONES).join("tzdata.zi")).unwrap_or_default();
    if let Some(other) = other_names(&source, name).into_iter().find(|other| is_known(other)) {
        return Zone::KnownAs(other);
    }
    Zone::Missing(lack(name, installation))
}

pub(super) fn lack(name: &str, installation: &Installation) -> Lack {
    let remedy = match installation.zone_directory() {
        Some(_) => "install a newer minor version of PostgreSQL, since this one brings its own zones".into(),
        None => format!("install it with `{}`", install("tzdata")),
    };
    Lack { thing: format!("the time zone {name}"), remedy }
}

/// `None` if the server has this file of abbreviations, such as IST, and what they stand for.
pub(crate) fn lack_of_abbreviations(name: &str, installation: &Installation) -> Option<Lack> {
    let accepts = |name| installation.accepts("timezone_abbreviations", name);
    if name == "Default" || accepts(name) || !accepts("Default") {
        return None;
    }
    let remedy = "copy it from the directory share/timezonesets of the source's PostgreSQL".into();
    Some(Lack { thing: format!("the file of time zone abbreviations {name}"), remedy })
}

pub(crate) fn warn_of_other_name(name: &str, other: &str) {
    tracing::warn!("the time zone {name} is not installed here, so the copy has the same zone as {other}");
}

#[test]
fn a_link_and_its_target_are_one_zone() {
    let source = "Z Europe/Kyiv 2\nL America/New_York US/Eastern\nL Europe/Kyiv Europe/Kiev\n";
    assert_eq!(other_names(source, "us/eastern"), ["America/New_York"]);
    assert_eq!(other_names(source, "Europe/Kyiv"), ["Europe/Kiev"]);
    assert_eq!(other_names(source, "Mars/Olympus"), [""; 0]);
}
