//! The settings that name a locale, a time zone or a library which this machine lacks.
//!
//! Each is replaced, with a warning, unless that would change results unnoticed. Some of that shows only in the
//! databases, so what was replaced is handed on to whoever starts the server.

use pgthaw_pgformat::Major;

use super::{ConfigMode, Editor, Task};
use crate::host::library::{self, Libraries};
use crate::host::zone::{self, Zone};
use crate::host::{Lack, group_by_lack, locale};
use crate::{ImageOptions, Installation, Result};

/// What the copy has in place of things that this machine lacks.
#[derive(Clone, Default)]
pub(crate) struct Replaced {
    /// Those left out of the settings that preload them.
    pub(crate) libraries: Vec<(String, Lack)>,
    pub(crate) money_locale: Option<Lack>,
    /// Sessions have UTC instead of the source's zone.
    pub(crate) has_other_zone: bool,
}

pub(super) fn apply(major: Major, options: &ImageOptions, editor: &mut Editor) -> Result<Replaced> {
    let installation = options.installation.clone().or_else(|| Installation::find(major));
    let has_other_zone = match &installation {
        Some(installation) => {
            replace_abbreviations(installation, options.config, editor)?;
            replace_zones(installation, options.config, editor)?
        }
        None => false,
    };
    let installed = Libraries::new(major, installation.as_ref(), editor.get("dynamic_library_path"));
    let libraries = leave_out_libraries(&installed, editor);
    Ok(Replaced { libraries, money_locale: replace_locales(editor), has_other_zone })
}

/// Abbreviations matter only where a query gives a time as text.
fn replace_abbreviations(installation: &Installation, mode: ConfigMode, editor: &mut Editor) -> Result<()> {
    const SETTING: &str = "timezone_abbreviations";
    let Some(name) = editor.get(SETTING) else { return Ok(()) };
    let Some(lack) = zone::lack_of_abbreviations(&name, installation) else { return Ok(()) };
    let way_round = format!("--set {SETTING}=Default");
    match mode {
        ConfigMode::Private(Task::Serve) => {
            return Err(lack.error("queries could mean other times", Some(&way_round)));
        }
        ConfigMode::Private(Task::Dump | Task::Drill | Task::Roll) => {
            lack.warn("the copy has the usual ones");
            editor.config.unset(SETTING);
        }
        ConfigMode::Safe | ConfigMode::Keep => {
            lack.warn(&format!("no server starts on this mount without {way_round}"))
        }
    }
    Ok(())
}

/// Returns whether sessions get another zone than the source's.
fn replace_zones(installation: &Installation, mode: ConfigMode, editor: &mut Editor) -> Result<bool> {
    let mut has_other_zone = false;
    let mut told = None;
    for setting in ["timezone", "log_timezone"] {
        let Some(name) = editor.get(setting) else { continue };
        // Both settings usually name the same zone.
        let is_told = told.replace(name.clone()).is_some_and(|told| told == name);
        let lack = match zone::find(&name, installation) {
            Zone::Known => continue,
            Zone::KnownAs(other) => {
                if !is_told {
                    zone::warn_of_other_name(&name, &other);
                }
                editor.config.set(setting, &other);
                continue;
            }
            Zone::Missing(lack) => lack,
        };
        match (setting, mode) {
            ("log_timezone", _) if is_told => {}
            ("log_timezone", _) => lack.warn("the copy's log is in UTC"),
            // A dump gives each time with its offset, so it holds the same instants.
            (_, ConfigMode::Private(Task::Dump | Task::Drill | Task::Roll)) => {
                lack.warn("the copy gives times in UTC");
                has_other_zone = true;
            }
            (_, ConfigMode::Private(Task::Serve)) => {
                let consequence = "queries would give other times and dates";
                return Err(lack.error(consequence, Some("--set timezone=UTC")));
            }
            // The server may yet be started where the zone is known.
            (_, ConfigMode::Safe | ConfigMode::Keep) => {
                lack.warn(
                    "no server starts on this mount unless it is given another, as with -c timezone=UTC",
                );
                continue;
            }
        }
        editor.config.set(setting, "UTC");
    }
    Ok(has_other_zone)
}

/// Returns the lack of `lc_monetary`'s locale, if that was replaced.
fn replace_locales(editor: &mut Editor) -> Option<Lack> {
    const SETTINGS: [(&str, &str); 4] = [
        ("lc_messages", "messages"),
        ("lc_monetary", "amounts of the type money"),
        ("lc_numeric", "to_char's and to_number's separators"),
        ("lc_time", "to_char's names of months and days"),
    ];
    let mut money_locale = None;
    let mut lacks = Vec::new();
    for (setting, governs) in SETTINGS {
        let Some(lack) = editor.get(setting).and_then(|name| locale::lack(&name)) else { continue };
        editor.config.set(setting, "C");
        if setting == "lc_monetary" {
            money_locale = Some(lack.clone());
        }
        lacks.push((lack, format!("{governs} ({setting})")));
    }
    for (lack, affected) in group_by_lack(lacks) {
        lack.warn(&format!("the copy follows the C locale for {}", affected.join(", ")));
    }
    money_locale
}

/// Libraries are kept where they can be, since replaying WAL or reading a table may need one.
fn leave_out_libraries(libraries: &Libraries, editor: &mut Editor) -> Vec<(String, Lack)> {
    let mut left_out = Vec::new();
    for setting in library::PRELOAD_SETTINGS {
        let listed = libraries.sort_out(setting, &editor.get(setting).unwrap_or_default());
        if !listed.missing.is_empty() {
            editor.config.set(setting, &library::list(&listed.installed));
        }
        for (name, lack) in listed.missing {
            let is_essential = library::is_essential(&name);
            let effect = if is_essential { ", and a database that uses it gives other rows" } else { "" };
            lack.warn(&format!("it is left out of {setting} on the copy{effect}"));
            left_out.push((name, lack));
        }
    }
    left_out
}
