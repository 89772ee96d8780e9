//! The options that choose an instance and a backup, and how to write them for another process.

use clap::Args;
use pgthaw_catalog::{Instance, InstanceName};
use pgthaw_engine::select::Selection;
use pgthaw_engine::snapshot::Place;

use super::cache::ReadCacheArgs;
use super::{CatalogArgs, Use, absolute_word};
use crate::config::Config;
use crate::error::{Error, Result};
use crate::logging;
use crate::values::BackupName;

#[derive(Args)]
pub struct InstanceArgs {
    #[command(flatten)]
    pub catalog: CatalogArgs,
    /// The instance; may be left out when the catalog has just one
    #[arg(long, value_name = "NAME")]
    pub instance: Option<InstanceName>,
}

fn name_word(instance: &Instance) -> Vec<String> {
    vec![format!("--instance={}", instance.name())]
}

impl InstanceArgs {
    pub fn open(&self) -> Result<Instance> {
        self.open_with(Use::Work)
    }

    fn open_with(&self, usage: Use<'_>) -> Result<Instance> {
        Ok(self.catalog.open(usage)?.instance(self.instance.as_ref()).inspect(logging::follow)?)
    }

    /// The named instance, or else all of them.
    pub fn open_all(&self) -> Result<Vec<Instance>> {
        if self.instance.is_some() {
            return Ok(vec![self.open()?]);
        }
        let all = self.catalog.open(Use::Work)?.instances()?;
        if let [only] = &all[..] {
            logging::follow(only);
        }
        Ok(all)
    }

    /// The words of the command with which a server can fetch from this instance's archive.
    pub fn archive_get_command(&self, instance: &Instance, config: &Config) -> Result<Vec<String>> {
        let program = std::env::current_exe()
            .map_err(|error| Error::Failed(format!("cannot find this program: {error}")))?;
        let command = vec![absolute_word(&program)?, "archive-get".into()];
        Ok([command, self.catalog.words_for_server(config)?, name_word(instance)].concat())
    }
}

#[derive(Args)]
pub struct SelectArgs {
    #[command(flatten)]
    pub instance: InstanceArgs,
    /// A backup's id, or the path of a backup file
    #[arg(short = 'i', long, value_name = "ID")]
    pub backup_id: Option<BackupName>,
}

impl SelectArgs {
    pub fn selection(&self) -> Result<Selection> {
        self.selection_with(Use::Work)
    }

    fn selection_with(&self, usage: Use<'_>) -> Result<Selection> {
        let id = match self.backup_id.clone() {
            Some(BackupName::File(path)) => return Ok(Selection::File(path, self.instance.catalog.key()?)),
            name => name.and_then(BackupName::into_id),
        };
        Ok(Selection::in_catalog(self.instance.open_with(usage)?, id))
    }
}

/// Where a snapshot of a copy of `selection` goes. Fails if it could not be stored there.
pub fn snapshot_place(name: &BackupName, selection: &Selection) -> Result<Place> {
    let place = match (name, selection.instance()) {
        (BackupName::File(path), _) => Place::File(path.clone()),
        (BackupName::Id(id), Some(instance)) => Place::InCatalog(instance.clone(), id.clone()),
        (BackupName::Id(id), None) => {
            let why = "a copy of a backup file has no catalog to keep a snapshot in";
            return Err(Error::Usage(format!("{why}\nhint: name a file, such as {id}.backup")));
        }
    };
    place.prepare()?;
    Ok(place)
}

/// For the commands that mount. Others read past the cache, so that they see what the store really holds.
#[derive(Args)]
pub struct MountSelectArgs {
    #[command(flatten)]
    pub select: SelectArgs,
    #[command(flatten)]
    cache: ReadCacheArgs,
}

impl MountSelectArgs {
    pub fn selection(&self) -> Result<Selection> {
        self.select.selection_with(Use::Mount(&self.cache))
    }

    /// Options that name the selection's instance, or its file, from any directory.
    pub fn words(&self, selection: &Selection) -> Result<Vec<String>> {
        let catalog = &self.select.instance.catalog;
        let mut words = match selection {
            Selection::InCatalog { instance, .. } => [catalog.words()?, name_word(instance)].concat(),
            Selection::File(path, _) => {
                [vec!["-i".into(), absolute_word(path)?], catalog.key_words()?].concat()
            }
        };
        let directory = self.cache.read_cache_dir.as_deref().map(absolute_word).transpose()?;
        words.extend(directory.map(|directory| format!("--read-cache-dir={directory}")));
        words.extend(self.cache.read_cache_size.map(|size| format!("--read-cache-size={size}B")));
        Ok(words)
    }

    /// Of two words for one option, the later counts.
    pub fn from_words(words: &[String]) -> Result<Self> {
        let parser =
            Self::augment_args(clap::Command::new("pgthaw").no_binary_name(true).args_override_self(true));
        let parsed = parser
            .try_get_matches_from(["--key-file=".to_owned()].iter().chain(words))
            .and_then(|matches| clap::FromArgMatches::from_arg_matches(&matches));
        parsed
            .map_err(|error| Error::Failed(format!("the saved options are not understood: {}", error.kind())))
    }
}
