//! The configuration of a copy. A backup has production's identity and settings; started as it is, it
//! would archive into production's catalog, consume its subscriptions and write to its directories.

mod access;
mod harmless;
mod lacking;
mod machine;
mod replay;

use std::str::FromStr;

use pgthaw_engine::recovery::{Action, END_COMMAND, Goal, Plan, RECOVERY_SETTINGS, SCRIPT, SCRIPT_FILE};
use pgthaw_engine::server_config::ServerConfig;
use pgthaw_fuse::Filesystem;
use pgthaw_pgformat::conf::{Line, parse_list, setting_line};
use pgthaw_pgformat::paths;

pub(crate) use self::lacking::Replaced;
pub(crate) use self::replay::is_long_replay;
use crate::{ImageOptions, Result, confine};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ConfigMode {
    /// Made harmless, for a server that the user starts.
    Safe,
    /// The same, for a server that we start: where it listens and who may log in is decided then.
    Private(Task),
    /// As the source had it, with all that this can do to the source.
    Keep,
}

impl ConfigMode {
    pub(crate) fn is_private(self) -> bool {
        matches!(self, ConfigMode::Private(_))
    }
}

/// What a private server is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Task {
    /// The user's own queries.
    Serve,
    Dump,
    Drill,
    /// Only replay, for a rolled backup.
    Roll,
}

/// A server setting that the user asks for, written `NAME=VALUE`.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Setting {
    pub name: String,
    pub value: String,
}

impl Setting {
    /// The value that the user has given for a setting. The last one counts.
    pub(crate) fn find<'a>(given: &'a [Setting], name: &str) -> Option<&'a str> {
        given.iter().rfind(|setting| setting.name == name).map(|setting| &*setting.value)
    }
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> std::result::Result<Self, Self::Err> {
        let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE")?;
        let name = name.trim().replace('-', "_").to_ascii_lowercase();
        if name.is_empty() || !name.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '.')) {
            return Err("that is not the name of a setting");
        }
        // A value in quotes is taken as it would be in postgresql.conf.
        let value = match Line::parse(format!("x = {value}").as_bytes()) {
            Line::Setting { value: unquoted, .. } if value.trim().starts_with('\'') => {
                String::from_utf8_lossy(&unquoted).into()
            }
            _ => value.trim().to_owned(),
        };
        Ok(Self { name, value })
    }
}

/// Changes settings, and notes each that the source had set otherwise. Old values are not shown, as commands and
/// connection strings hold secrets.
struct Editor {
    config: ServerConfig,
    changed: Vec<String>,
}

impl Editor {
    fn get(&self, name: &str) -> Option<String> {
        self.config.get(name).filter(|value| !value.is_empty())
    }

    fn list(&self, name: &str) -> Vec<String> {
        parse_list(&self.get(name).unwrap_or_default())
    }

    /// For a change that every copy of such a source gets, and that the user need not act on.
    fn note(&mut self, what: &str, change: &str, why: &str) {
        tracing::debug!("{what} is {change} on the copy: {why}");
        self.changed.push(what.into());
    }

    fn unset(&mut self, name: &str, why: &str) {
        if self.get(name).is_some() {
            self.note(name, "unset", why);
            self.config.unset(name);
        }
    }

    fn set(&mut self, name: &str, value: &str, why: &str) {
        match self.config.get(name) {
            Some(old) if old == value => return,
            Some(_) => self.changed.push(format!("{name} = {value}")),
            None => {}
        }
        tracing::debug!("{name} is set to '{value}' on the copy: {why}");
        self.config.set(name, value);
    }
}

/// Makes the source's configuration harmless, and fit for this machine and for a mount.
fn adapt(fs: &Filesystem, plan: &Plan, options: &ImageOptions, editor: &mut Editor) -> Result<Replaced> {
    let image = &*plan.image;
    let mut preloaded = editor.get("shared_preload_libraries").unwrap_or_default();
    for setting in &options.settings {
        editor.config.unset(&setting.name);
        if setting.name == "shared_preload_libraries" {
            preloaded += &setting.value;
        }
    }
    if !ServerConfig::is_in(image) {
        tracing::warn!("the backup has no postgresql.conf, so the copy gets a minimal one");
    } else if image.info().config_files.are_left_out {
        tracing::warn!(
            "the copy's postgresql.conf is not the one that the source was running with, which the backup lacks"
        );
    }
    match options.config {
        ConfigMode::Private(_) => fs.write_file(access::IDENT.as_bytes(), b"")?,
        _ => access::write_rules(fs, image, editor)?,
    }
    harmless::apply(editor);
    harmless::quieten(editor, &preloaded);
    harmless::warn_of_given_schedulers(options);
    machine::apply(image.info(), options, editor);
    let replaced = lacking::apply(image.info().cluster.major, options, editor)?;
    if !editor.changed.is_empty() && options.config != ConfigMode::Private(Task::Roll) {
        tracing::info!("Changed so that the copy is harmless and starts here: {}", editor.changed.join(", "));
    }
    if options.config.is_private() {
        // With this, a role's name would be taken for another.
        editor.config.unset("db_user_namespace");
    }
    if options.config == ConfigMode::Private(Task::Drill) {
        // Damage in one database may crash the server, and the others are still to be checked.
        editor.config.set("restart_after_crash", "on");
    }
    // The source may have had these from a file or a command line that the backup does not hold.
    for (name, value) in plan.raised_limits(&editor.config) {
        editor.config.set(name, &value);
    }
    // A disposable overlay is lost with the mount, so it has nothing to sync and no torn pages to repair.
    let durable = if options.persist { "on" } else { "off" };
    editor.config.set("fsync", durable);
    editor.config.set("full_page_writes", durable);
    // Removing old WAL frees its room in the overlay, and writing zeros ahead reserves none.
    editor.config.set("wal_recycle", "off");
    editor.config.set("wal_init_zero", "off");
    Ok(replaced)
}

/// Writes the copy's configuration into the overlay.
pub(crate) fn write(fs: &Filesystem, plan: &Plan, options: &ImageOptions) -> Result<Replaced> {
    let mut editor = Editor { config: ServerConfig::load(&*plan.image)?, changed: Vec::new() };
    // With the source's configuration kept, its main file may be elsewhere.
    let file = if options.config == ConfigMode::Keep { paths::AUTO_CONF } else { paths::MAIN_CONF };
    let replaced = match options.config {
        ConfigMode::Keep => Replaced::default(),
        ConfigMode::Safe | ConfigMode::Private(_) => adapt(fs, plan, options, &mut editor)?,
    };
    // The kernel never passes `syncfs` on to the mount.
    if options.persist && editor.get("recovery_init_sync_method").is_some() {
        editor.config.set_in(file, "recovery_init_sync_method", "fsync");
    }
    if is_crash_recovery(plan, options.config) {
        replay::tune_crash_recovery(plan, options, &mut editor);
    } else {
        for name in RECOVERY_SETTINGS {
            editor.config.unset(name);
        }
        let mut settings = plan.settings(None, &editor.config);
        replay::hasten_promotion(&mut settings, plan, options);
        for (name, value) in settings {
            editor.config.set_in(paths::AUTO_CONF, name, &value);
        }
        let mut end_commands = Vec::new();
        // No standby is made from a server that ends with its command.
        if !options.config.is_private() || options.persist {
            fs.write_file(SCRIPT_FILE.as_bytes(), SCRIPT.as_bytes())?;
            end_commands.push(END_COMMAND);
        }
        if let Some(tuning) = replay::tune(plan, options, &mut editor) {
            fs.write_file(replay::FILE.as_bytes(), &tuning)?;
            end_commands.push(replay::END_COMMAND);
        }
        if !end_commands.is_empty() {
            editor.config.set_in(paths::AUTO_CONF, "recovery_end_command", &end_commands.join("; "));
        }
        // Where the target's position is not known, only this keeps clients out until it is reached.
        editor.config.set_in(file, "hot_standby", if plan.goal == Goal::Unproven { "off" } else { "on" });
    }
    if confine::has_tablespaces(plan) {
        editor.config.set_in(file, "allow_in_place_tablespaces", "on");
    }
    for setting in &options.settings {
        editor.config.set_in(file, &setting.name, &setting.value);
    }
    for (path, bytes) in editor.config.changed_files() {
        fs.write_file(path, &bytes)?;
    }
    Ok(replaced)
}

/// Gives settings to a copy whose configuration was written at an earlier mount.
pub(crate) fn amend(fs: &Filesystem, settings: &[Setting]) -> Result<()> {
    if settings.is_empty() {
        return Ok(());
    }
    let mut new = Vec::new();
    for line in fs.read_file(paths::AUTO_CONF.as_bytes())?.split(|byte| *byte == b'\n') {
        match Line::parse(line) {
            Line::Setting { name, .. } if Setting::find(settings, &name).is_some() => {}
            _ if line.is_empty() => {}
            _ => new.extend([line, b"\n"].concat()),
        }
    }
    new.extend(settings.iter().flat_map(|setting| setting_line(&setting.name, setting.value.as_bytes())));
    Ok(fs.write_file(paths::AUTO_CONF.as_bytes(), &new)?)
}

/// Whether the server needs no more than to replay all the WAL that it finds, as after a crash. It then
/// accepts no connection until it is writable. But it stays on the source's timeline, so it must not archive.
pub(crate) fn is_crash_recovery(plan: &Plan, config: ConfigMode) -> bool {
    let archives = config == ConfigMode::Keep && plan.image.info().archiving;
    plan.goal == Goal::BackupEnd && plan.action == Action::Promote && !archives
}
