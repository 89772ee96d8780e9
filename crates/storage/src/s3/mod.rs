//! A store in an S3 bucket.

mod client;
mod http;
mod upload;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ::http::{HeaderMap, StatusCode};
use futures_util::{StreamExt, TryStreamExt};
use object_store::ObjectStoreExt;
use object_store::aws::AmazonS3;
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use tokio::sync::Semaphore;

use self::client::Client;
pub use self::http::Tls;
use self::upload::S3Upload;
use crate::remote::{Fetcher, HEAD_LEN, Opened};
use crate::{Durability, Error, Listed, Object, RACING, ReadOptions, Result, Store, Upload};

const PARTS_IN_FLIGHT: usize = 4;
const DELETES_IN_FLIGHT: usize = 16;
const MAX_OBJECT_LEN: u64 = 5 << 40;

#[derive(Clone)]
pub enum Credentials {
    Static {
        key_id: String,
        secret_key: String,
        token: Option<String>,
    },
    /// Those that the cloud gives this machine, container or pod.
    Instance,
}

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
    pub part_len: usize,
    pub max_parts: usize,
    pub attempts: u32,
    /// For one attempt at one request.
    pub timeout: Duration,
}

pub struct S3Store {
    client: Arc<Client>,
    fetcher: Arc<Fetcher>,
    part_turns: Arc<Semaphore>,
}

impl S3Store {
    /// Sends no request yet.
    pub fn new(options: S3Options, reading: ReadOptions) -> Result<Self> {
        let (client, part_turns) =
            (Arc::new(Client::new(options)?), Arc::new(Semaphore::new(PARTS_IN_FLIGHT)));
        Ok(Self { client, fetcher: Fetcher::new(reading), part_turns })
    }

    async fn delete_one(&self, key: &str) -> Result<()> {
        let path = &self.client.path(key)?;
        let delete = |bucket: AmazonS3| async move { Ok(bucket.delete(path).await?) };
        match self.client.request(&HeaderMap::new(), delete).await {
            Err(failure) if failure.code == "NoSuchKey" => Ok(()),
            other => other.map_err(|failure| self.client.error("delete", key, failure)),
        }
    }
}

impl Store for S3Store {
    fn describe(&self, key: &str) -> String {
        self.client.describe(key)
    }

    fn open(&self, key: &str) -> Result<Box<dyn Object>> {
        let (first, name) = (self.client.get("open", key, 0..HEAD_LEN)?, self.describe(key));
        let (client, key, size, tag) =
            (self.client.clone(), key.to_owned(), first.meta.size, first.meta.e_tag);
        let opened = Opened {
            name,
            size,
            version: format!("{tag:?} {}", first.meta.last_modified),
            head: first.bytes,
        };
        let source = move |range| match client.get("read", &key, range)? {
            got if (got.meta.size, &got.meta.e_tag) == (size, &tag) => Ok(got.bytes),
            _ => Err(Error::replaced(client.describe(&key))),
        };
        Ok(self.fetcher.object(opened, Box::new(source)))
    }

    fn create(&self, key: &str, _: Durability) -> Result<Box<dyn Upload>> {
        Ok(Box::new(S3Upload::new(&self.client, &self.part_turns, key)?))
    }

    fn list(&self, directory: &str) -> Result<Vec<Listed>> {
        let prefix = format!("{}/", self.client.full_key(directory));
        let (prefix, mut listed, mut tokens) = (prefix.trim_start_matches('/'), Vec::new(), HashSet::new());
        let mut options = PaginatedListOptions { delimiter: Some("/".into()), ..Default::default() };
        loop {
            let asked = &options;
            let list = |bucket: AmazonS3| async move {
                Ok(bucket.list_paginated(Some(prefix), asked.clone()).await?)
            };
            let page = self.client.runtime.block_on(self.client.request(&HeaderMap::new(), list));
            let page = page.map_err(|failure| self.client.error("list", directory, failure))?;
            let mut add = |path: &Path, len, modified| {
                listed.extend(path.as_ref().strip_prefix(prefix).map(|name| Listed {
                    name: name.into(),
                    len,
                    modified,
                }))
            };
            page.result.common_prefixes.iter().for_each(|path| add(path, None, SystemTime::UNIX_EPOCH));
            for object in &page.result.objects {
                add(&object.location, Some(object.size), object.last_modified.into());
            }
            match page.page_token.filter(|token| !token.is_empty()) {
                Some(token) if tokens.insert(token.clone()) => options.page_token = Some(token),
                Some(_) => {
                    return Err(Error::failed(
                        "list",
                        self.describe(directory),
                        "the listing goes in a circle",
                    ));
                }
                None => return Ok(crate::each_once(listed)),
            }
        }
    }

    fn stat(&self, key: &str) -> Result<Listed> {
        let meta = self.client.get("open", key, 0..1)?.meta;
        let name = meta.location.filename().unwrap_or_default().into();
        Ok(Listed { name, len: Some(meta.size), modified: meta.last_modified.into() })
    }

    fn delete(&self, key: &str) -> Result<()> {
        self.client.runtime.block_on(self.delete_one(key))
    }

    fn delete_all(&self, keys: &[String]) -> Result<()> {
        let deletes = futures_util::stream::iter(keys).map(|key| self.delete_one(key));
        self.client.runtime.block_on(deletes.buffered(DELETES_IN_FLIGHT).try_collect())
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
            match self.client.runtime.block_on(upload.commit(true)) {
                Err(failure) if failure.is(StatusCode::PRECONDITION_FAILED) => Ok(false),
                other => other.map(|()| true).map_err(|failure| self.client.error("write", key, failure)),
            }
        };
        if create().and_then(|_| create())? {
            tracing::warn!("this server ignores conditional writes, so {RACING}");
        }
        self.delete(key)
    }
}
