//! Writing an object to S3: in one request if it is small, or else in parts of one size, several at once.
//!
//! Each upload marks its object with a random token. When an answer is lost, the token tells whether the object
//! that is there is this upload's.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use bytes::Bytes;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http::{HeaderMap, HeaderValue, StatusCode};
use object_store::multipart::{MultipartStore, PartId};
use object_store::path::Path;
use object_store::{Attribute, Attributes, MultipartId, ObjectStore};
use openssl::hash::{MessageDigest, hash};
use tokio::sync::Semaphore;
use tokio::task::JoinHandle;

use super::RECORD_LEN;
use super::client::{Attempt, Client};
use super::failure::{Answer, Failure};
use super::silence::Kind;
use crate::patience::Outlook;
use crate::{Error, IfExists, Result, Upload, optional};

const TOKEN: Attribute = Attribute::Metadata(std::borrow::Cow::Borrowed("pgthaw-upload"));

/// An object may be this much longer than a part and still go in one request, as an encrypted WAL segment is.
const LEEWAY: usize = 1 << 20;

/// Object Lock demands this header. An OpenSSL without MD5 goes without it.
fn digest_header(bytes: &[u8]) -> HeaderMap {
    let mut headers = HeaderMap::new();
    if let Ok(digest) = hash(MessageDigest::md5(), bytes)
        && let Ok(value) = openssl::base64::encode_block(&digest).parse()
    {
        headers.insert("content-md5", value);
    }
    headers
}

/// How the bucket is asked to keep new objects. Each value is a header's, and its absence leaves the bucket's default.
#[derive(Default)]
pub struct Keeping {
    pub storage_class: Option<String>,
    pub encryption: Option<String>,
    pub encryption_key_id: Option<String>,
}

impl Keeping {
    /// The cheaper classes bill each object for 128 KiB and for a month or more, so records are left out of them.
    fn headers(&self, len: usize) -> Answer<HeaderMap> {
        let storage_class = if len >= RECORD_LEN { &self.storage_class } else { &None };
        let mut headers = HeaderMap::new();
        for (name, value) in [
            ("x-amz-storage-class", storage_class),
            ("x-amz-server-side-encryption", &self.encryption),
            ("x-amz-server-side-encryption-aws-kms-key-id", &self.encryption_key_id),
        ] {
            if let Some(value) = value {
                headers.insert(name, value.parse().map_err(Failure::malformed)?);
            }
        }
        Ok(headers)
    }
}

/// What the server is asked to check before an object appears.
#[derive(PartialEq, Eq)]
pub(super) enum Condition {
    None,
    IsNew,
    /// A write that has timed out may still arrive, after later ones. A record is replaced only while it has this ETag,
    /// so that such a write cannot turn a finished backup into a running one.
    HasTag(HeaderValue),
}

/// Whose object has an upload's key.
#[derive(PartialEq, Eq)]
enum Occupant {
    None,
    Ours,
    Another,
}

pub(super) struct S3Upload {
    client: Arc<Client>,
    /// Bounds the parts in flight, over all of the store's uploads.
    turns: Arc<Semaphore>,
    key: String,
    path: Path,
    attributes: Attributes,
    waiting: Vec<u8>,
    /// Until it has been completed or aborted.
    multipart: Option<MultipartId>,
    running: VecDeque<JoinHandle<Answer<PartId>>>,
    done: Vec<PartId>,
}

impl S3Upload {
    pub(super) fn new(client: &Arc<Client>, turns: &Arc<Semaphore>, key: &str) -> Result<Self> {
        Ok(Self {
            client: client.clone(),
            turns: turns.clone(),
            key: key.into(),
            path: client.path(key)?,
            attributes: Attributes::from_iter([(TOKEN, crate::unique_word()?)]),
            waiting: Vec::new(),
            multipart: None,
            running: VecDeque::new(),
            done: Vec::new(),
        })
    }

    async fn collect_parts(&mut self, all: bool) -> Answer<()> {
        while let Some(part) = self.running.pop_front_if(|part| all || part.is_finished()) {
            self.done.push(part.await.map_err(Failure::unanswered)??);
        }
        Ok(())
    }

    async fn begin_multipart(&self) -> Answer<MultipartId> {
        let headers = &self.client.options.keeping.headers(self.waiting.len())?;
        let request = self.client.request(Kind::Other, |attempt| async move {
            let bucket = attempt.bucket_with(headers)?;
            Ok(bucket.create_multipart_opts(&self.path, self.attributes.clone().into()).await?)
        });
        request.await
    }

    async fn send_part(&mut self) -> Answer<()> {
        let id = match &self.multipart {
            Some(id) => id.clone(),
            None => self.begin_multipart().await?,
        };
        self.multipart = Some(id.clone());
        let turn = self.turns.clone().acquire_owned().await;
        self.collect_parts(false).await?;
        let client = self.client.clone();
        let index = self.done.len() + self.running.len();
        if index >= client.options.max_parts {
            return Err(Failure::unanswered(format!("it would have more than {index} parts")));
        }
        let rest = self.waiting.split_off(self.waiting.len().min(client.options.part_len));
        let bytes = Bytes::from(std::mem::replace(&mut self.waiting, rest));
        let path = self.path.clone();
        // Hashing a part takes long enough to hold up other requests.
        self.running.push_back(tokio::task::spawn_blocking(move || {
            let _turn = turn;
            let headers = &digest_header(&bytes);
            let send = async |attempt: Attempt<'_>| {
                Ok(attempt.bucket_with(headers)?.put_part(&path, &id, index, bytes.clone().into()).await?)
            };
            client.runtime.block_on(client.request(Kind::Other, send))
        }));
        Ok(())
    }

    /// The request that makes the object appear: it joins the parts, or else has all of the `bytes`.
    async fn send_last(&self, bytes: &Bytes, headers: &HeaderMap, must_be_new: bool) -> Answer<()> {
        let kind = if self.multipart.is_some() { Kind::Completion } else { Kind::Other };
        let is_repeat = &AtomicBool::new(false);
        let request = self.client.request(kind, |attempt| async move {
            // Minutes may have passed since the name was free, and not every server checks that itself.
            if must_be_new && is_repeat.swap(true, Ordering::Relaxed) && attempt.exists(&self.path).await? {
                return Err(Failure::answered(StatusCode::PRECONDITION_FAILED, &HeaderMap::new(), ""));
            }
            let bucket = attempt.bucket_with(headers)?;
            if let Some(id) = &self.multipart {
                return Ok(bucket.complete_multipart(&self.path, id, self.done.clone()).await?);
            }
            Ok(bucket.put_opts(&self.path, bytes.clone().into(), self.attributes.clone().into()).await?)
        });
        let tag = request.await?.e_tag;
        if self.multipart.is_none() && bytes.len() < RECORD_LEN {
            self.client.note_tag(&self.key, tag);
        }
        Ok(())
    }

    /// Makes the object appear. A server that will not check the condition gets the object without it.
    pub(super) async fn commit(&mut self, condition: Condition, must_be_new: bool) -> Answer<()> {
        if self.multipart.is_some() && !self.waiting.is_empty() {
            self.send_part().await?;
        }
        self.collect_parts(true).await?;
        let bytes = Bytes::from(std::mem::take(&mut self.waiting));
        let mut headers = HeaderMap::new();
        if self.multipart.is_none() {
            headers.extend(digest_header(&bytes));
            headers.extend(self.client.options.keeping.headers(bytes.len())?);
        }
        let mut guarded = headers.clone();
        match &condition {
            Condition::None => None,
            Condition::IsNew => guarded.insert(IF_NONE_MATCH, HeaderValue::from_static("*")),
            Condition::HasTag(tag) => guarded.insert(IF_MATCH, tag.clone()),
        };
        let sent = self.send_last(&bytes, &guarded, must_be_new).await;
        let is_refused = sent.as_ref().is_err_and(|failure| match condition {
            Condition::None => false,
            Condition::IsNew => failure.is(StatusCode::NOT_IMPLEMENTED) || failure.code == "NotImplemented",
            // If another process has changed the record since, it is still to be replaced.
            Condition::HasTag(_) => failure.outlook == Outlook::Lasting,
        });
        if is_refused { self.send_last(&bytes, &headers, must_be_new).await } else { sent }?;
        if condition == Condition::IsNew {
            self.client.note_conditions(is_refused);
        }
        self.multipart = None;
        Ok(())
    }

    fn occupant(&self) -> Result<Occupant> {
        Ok(match optional(self.client.get("open", &self.key, 0..1))? {
            None => Occupant::None,
            Some(found) if found.attributes.get(&TOKEN) == self.attributes.get(&TOKEN) => Occupant::Ours,
            Some(_) => Occupant::Another,
        })
    }
}

impl Upload for S3Upload {
    fn write(&mut self, mut bytes: &[u8]) -> Result<()> {
        let part_len = self.client.options.part_len;
        while !bytes.is_empty() {
            let capacity = if self.multipart.is_some() { part_len } else { part_len + LEEWAY };
            if self.waiting.len() == capacity {
                let sent = self.client.runtime.block_on(self.send_part());
                sent.map_err(|failure| self.client.error("write", &self.key, failure))?;
                self.waiting.reserve_exact(part_len - self.waiting.len());
                continue;
            }
            let (piece, rest) = bytes.split_at(bytes.len().min(capacity - self.waiting.len()));
            self.waiting.extend_from_slice(piece);
            bytes = rest;
        }
        Ok(())
    }

    fn publish(mut self: Box<Self>, if_exists: IfExists) -> Result<()> {
        let client = self.client.clone();
        // Some servers accept the condition and ignore it.
        if if_exists == IfExists::Fail && self.occupant()? != Occupant::None {
            return Err(Error::AlreadyExists(client.describe(&self.key)));
        }
        let is_record = self.multipart.is_none() && self.waiting.len() < RECORD_LEN;
        let condition = match if_exists {
            // A record is cheap to send twice, so it tests whether the server still refuses conditions.
            IfExists::Fail if is_record => Condition::IsNew,
            _ if client.refuses_conditions() => Condition::None,
            IfExists::Fail | IfExists::FailIfRaced => Condition::IsNew,
            IfExists::Replace => match client.last_tag(&self.key).and_then(|tag| tag.parse().ok()) {
                Some(tag) if is_record => Condition::HasTag(tag),
                _ => Condition::None,
            },
        };
        let must_be_new = if_exists != IfExists::Replace;
        let Err(failure) = client.runtime.block_on(self.commit(condition, must_be_new)) else {
            return Ok(());
        };
        match self.occupant() {
            Ok(Occupant::Ours) => self.multipart = None,
            Ok(Occupant::Another) if must_be_new => {
                return Err(Error::AlreadyExists(client.describe(&self.key)));
            }
            _ => return Err(client.error("write", &self.key, failure)),
        }
        Ok(())
    }
}

impl Drop for S3Upload {
    /// The parts of an unfinished upload are billed, though no listing shows them.
    fn drop(&mut self) {
        let Some(id) = &self.multipart else { return };
        let abort =
            async |attempt: Attempt<'_>| Ok(attempt.bucket()?.abort_multipart(&self.path, id).await?);
        let aborted = self.client.runtime.block_on(async {
            futures_util::future::join_all(self.running.drain(..)).await;
            self.client.request(Kind::Other, abort).await
        });
        if let Err(failure) = aborted
            && failure.code != "NoSuchUpload"
        {
            tracing::warn!("{}", self.client.error("abort the upload of", &self.key, failure));
        }
    }
}
