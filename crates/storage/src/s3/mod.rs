//! A store in an S3 bucket.

mod client;
mod failure;
mod hosts;
mod http;
mod keys;
mod listing;
mod signing;
mod silence;
mod upload;

use std::sync::{Arc, Once};
use std::time::Duration;

use ::http::StatusCode;
use futures_util::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use tokio::sync::Semaphore;

use self::client::{Attempt, Client, Got};
pub use self::http::Tls;
pub use self::keys::{Credentials, Keys};
use self::silence::Kind;
pub use self::upload::Keeping;
use self::upload::{Condition, S3Upload};
use crate::remote::{Fetcher, HEAD_LEN, Opened};
use crate::{
    Durability, Error, IfExists, Listed, Notes, Object, Patience, RACING, ReadOptions, Result, Store, Upload,
};

/// The most that the parts in flight hold together, unless one alone is larger.
const IN_FLIGHT_LEN: usize = 512 << 20;
/// Leases, control records and settings are shorter than this.
const RECORD_LEN: usize = 128 << 10;
const DELETES_IN_FLIGHT: usize = 16;
const MAX_OBJECT_LEN: u64 = 5 << 40;

pub struct S3Options {
    /// Servers of the same data, each as `https://host:port`.
    pub endpoints: Vec<String>,
    /// Whether the bucket is part of those hosts' names, and not of the path.
    pub endpoints_name_bucket: bool,
    pub bucket: String,
    pub prefix: String,
    pub region: String,
    pub credentials: Credentials,
    pub tls: Tls,
    pub keeping: Keeping,
    pub part_len: usize,
    pub max_parts: usize,
    /// How many parts are sent at once, as far as the bound on their memory allows.
    pub parts_in_flight: usize,
    pub notes: Notes,
    pub patience: Patience,
    /// How often a request is made. If given, it counts instead of the patience's time.
    pub attempts: Option<u32>,
    /// How long an attempt may be silent.
    pub timeout: Option<Duration>,
}

/// Some of Amazon's regions form partitions with domains of their own.
pub fn amazon_domain(region: &str) -> &'static str {
    match region.split('-').next() {
        Some("cn") => "amazonaws.com.cn",
        Some("eusc") => "amazonaws.eu",
        _ => "amazonaws.com",
    }
}

pub struct S3Store {
    client: Arc<Client>,
    fetcher: Arc<Fetcher>,
    part_turns: Arc<Semaphore>,
    told_of_versions: Once,
}

impl S3Store {
    /// Sends no request yet.
    pub fn new(options: S3Options, reading: ReadOptions) -> Result<Self> {
        let parts_in_flight = options.parts_in_flight.min(IN_FLIGHT_LEN / options.part_len).max(1);
        Ok(Self {
            client: Arc::new(Client::new(options)?),
            fetcher: Fetcher::new(reading),
            part_turns: Arc::new(Semaphore::new(parts_in_flight)),
            told_of_versions: Once::new(),
        })
    }

    async fn delete_one(&self, key: &str) -> Result<()> {
        let path = &self.client.path(key)?;
        self.client.note_tag(key, None);
        let delete = async |attempt: Attempt<'_>| Ok(attempt.bucket()?.delete(path).await?);
        match self.client.request(Kind::Other, delete).await {
            Err(failure) if failure.code == "NoSuchKey" => Ok(()),
            Err(failure) if failure.forbids_change() => {
                let why = failure.with_hint("the object may be locked, or these keys may not delete");
                Err(Error::denied("delete", self.describe(key), why))
            }
            other => other.map_err(|failure| self.client.error("delete", key, failure)),
        }
    }
}

impl Store for S3Store {
    fn describe(&self, key: &str) -> String {
        self.client.describe(key)
    }

    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let Got { meta, bytes: head, .. } = self.client.get("open", key, 0..HEAD_LEN)?;
        let version = format!("{:?} {}", meta.e_tag, meta.last_modified);
        let opened = Opened { name: self.describe(key), size: meta.size, version, head };
        let client = self.client.clone();
        let key = key.to_owned();
        let source = move |range| match client.get("read", &key, range)? {
            got if got.meta.size == meta.size && got.meta.e_tag == meta.e_tag => Ok(got.bytes),
            _ => Err(Error::replaced(client.describe(&key))),
        };
        Ok(self.fetcher.object(opened, Box::new(source)))
    }

    fn create(&self, key: &str, _: Durability) -> Result<Box<dyn Upload>> {
        Ok(Box::new(S3Upload::new(&self.client, &self.part_turns, key)?))
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        listing::list(&self.client, directory, "")
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        let meta = self.client.get("open", key, 0..1)?.meta;
        let name = meta.location.filename().unwrap_or_default().into();
        Ok(Listed { name, len: Some(meta.size), modified: meta.last_modified.into() })
    }

    fn existing(&self, directory: &str, names: &[&str]) -> Result<Vec<Listed>> {
        let mut shared = names.first().copied().unwrap_or_default();
        while !names.iter().all(|name| name.starts_with(shared)) {
            shared = &shared[..shared.floor_char_boundary(shared.len() - 1)];
        }
        let mut listed = listing::list(&self.client, directory, shared)?;
        listed.retain(|entry| entry.len.is_some() && names.contains(&&*entry.name));
        Ok(listed)
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.client.runtime.block_on(self.delete_one(key))
    }

    fn delete_all(&self, keys: &[String]) -> Result<()> {
        let deletes = futures_util::stream::iter(keys).map(|key| self.delete_one(key));
        self.client.runtime.block_on(deletes.buffered(DELETES_IN_FLIGHT).try_collect::<()>())?;
        if !keys.is_empty() && self.client.http.has_seen_delete_marker() {
            let note =
                "The bucket keeps versions, so what is deleted is billed until a lifecycle rule expires it";
            self.told_of_versions.call_once(|| tracing::info!("{note}"));
        }
        Ok(())
    }

    fn has_directories(&self) -> bool {
        false
    }

    fn make_directory(&self, _: &str) -> Result<()> {
        Ok(())
    }

    fn max_object_len(&self) -> u64 {
        (self.client.options.part_len as u64 * self.client.options.max_parts as u64).min(MAX_OBJECT_LEN)
    }

    fn probe(&self, key: &str) -> Result<()> {
        let create = || {
            let mut upload = S3Upload::new(&self.client, &self.part_turns, key)?;
            upload.write(b"probe")?;
            match self.client.runtime.block_on(upload.commit(Condition::IsNew, false)) {
                Err(failure) if failure.is(StatusCode::PRECONDITION_FAILED) => Ok(false),
                other => other.map(|()| true).map_err(|failure| self.client.error("write", key, failure)),
            }
        };
        create()?;
        let is_created_twice = create()?;
        if is_created_twice {
            let does = if self.client.refuses_conditions() { "refuses" } else { "ignores" };
            tracing::warn!("this server {does} conditional writes, so {RACING}");
        }
        let deleted = self.delete_all(&[key.into()]);
        if !deleted.as_ref().is_err_and(Error::is_read_only) {
            return deleted;
        }
        // A control record is replaced whenever its backup's status changes.
        if self.put(key, b"probe", IfExists::Replace, Durability::Unsynced).is_err() {
            let why = "its objects can be neither replaced nor deleted\nhint: a catalog needs a lock that guards \
                versions and lets a name have a new one, as Object Lock does";
            return Err(Error::failed("keep a catalog in", self.describe(""), why));
        }
        tracing::warn!("nothing can be deleted here with these keys, so `retention` will need others");
        Ok(())
    }
}
