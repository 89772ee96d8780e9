//! What the settings of `ALTER DATABASE` and `ALTER ROLE` need of this machine.
//!
//! The server passes over a locale or a time zone that it lacks, with a warning that most drivers hide.

use std::collections::BTreeSet;

use pgthaw_pgformat::conf::parse_list;

use super::library::Libraries;
use super::zone::{self, Zone};
use super::{Lack, locale};
use crate::Installation;

/// The name and value of a `name=value`, if it is a setting that can name something of the machine.
pub(crate) fn split(setting: &str) -> Option<(String, String)> {
    let (name, value) = setting.split_once('=')?;
    let name = name.to_ascii_lowercase();
    let is_needy = name == "timezone" || name.starts_with("lc_") || name.ends_with("_preload_libraries");
    is_needy.then(|| (name, value.to_owned()))
}

fn lacks(name: &str, value: &str, installation: &Installation, libraries: &Libraries) -> Vec<Lack> {
    if name.starts_with("lc_") {
        return locale::lack(value).into_iter().collect();
    }
    if name != "timezone" {
        return parse_list(value).iter().filter_map(|library| libraries.lack(name, library)).collect();
    }
    match zone::find(value, installation) {
        Zone::Known => Vec::new(),
        Zone::KnownAs(_) => vec![zone::lack(value, installation)],
        Zone::Missing(lack) => vec![lack],
    }
}

pub(crate) fn warn_of_lacks(
    settings: BTreeSet<(String, String)>,
    installation: &Installation,
    libraries: &Libraries,
) {
    for (name, value) in &settings {
        let effect = match name.as_str() {
            "session_preload_libraries" | "local_preload_libraries" => "cannot begin",
            "lc_messages" => "get their messages in another language",
            _ => "go without it, and may give other results",
        };
        for lack in lacks(name, value, installation, libraries) {
            lack.warn(&format!("the sessions of a role or database that has it as {name} {effect}"));
        }
    }
}
