//! A Drop's blocks in an S3-compatible bucket: under its prefix, `identity` and one object a block at `KIND/CID`.

use std::{
    cell::{Cell, RefCell},
    collections::HashMap,
    env,
    time::Duration,
};

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    path::Path,
};

use super::{folder::Identity, http, now};
use crate::{
    Error, Result,
    drop::{Block, BlockStore, Entry, Note, Usage},
    error::{ensure, error},
    format::{Cid, codec::Stored},
    host::random,
    protocol::{drop::Kind, sanitize},
};

/// The evictable kind is listed first, so that a block that was left under two names is kept.
const KINDS: [(Kind, &str); 3] = [(Kind::Reshared, "reshared"), (Kind::Data, "data"), (Kind::Record, "records")];
const REQUESTS_AT_ONCE: usize = 16;
/// Well within the 10 seconds after which a Jet takes a Drop for stalled.
const RETRY_FOR: Duration = Duration::from_secs(5);
/// More than any block or note of ours.
const MAX_OBJECT_SIZE: u64 = 64 << 20;

/// See the module's description. Only one process may use a prefix.
pub struct BucketStore {
    bucket: AmazonS3,
    /// `s3://BUCKET/PREFIX`, for messages.
    url: String,
    prefix: Path,
    /// Listed once, because each page of a listing is a paid request.
    held: RefCell<HashMap<Cid, Entry>>,
    usage: Cell<Usage>,
    listed_for: Cell<Option<[u8; 32]>>,
}

fn variable(names: &[&str]) -> Option<String> {
    names.iter().find_map(|name| env::var(name).ok().filter(|value| !value.is_empty()))
}

impl BucketStore {
    /// Opens `s3://BUCKET/PREFIX`. Credentials come from the environment alone, so no metadata service is ever asked.
    pub async fn open(url: &str) -> Result<Self> {
        let location = url.strip_prefix("s3://").unwrap_or_default();
        let (name, prefix) = location.split_once('/').unwrap_or((location, ""));
        let is_name = !name.is_empty() && name.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c));
        let prefix = Path::parse(prefix)
            .ok()
            .filter(|_| is_name)
            .ok_or_else(|| error!(Invalid, "a store is a folder, or s3://BUCKET/PREFIX"))?;
        let (Some(key), Some(secret)) = (variable(&["AWS_ACCESS_KEY_ID"]), variable(&["AWS_SECRET_ACCESS_KEY"])) else {
            return Err(error!(Invalid, "an s3:// store needs AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"));
        };
        let token = variable(&["AWS_SESSION_TOKEN"]);
        // They go into headers, where the library would panic on anything else.
        let region = variable(&["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or_else(|| "us-east-1".to_owned());
        let is_plain = [&key, &region].into_iter().chain(&token).all(|text| text.bytes().all(|c| c.is_ascii_graphic()));
        ensure!(is_plain, Invalid, "an AWS variable has a space or a line break in it");

        let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(name)
            .with_region(region)
            .with_access_key_id(key)
            .with_secret_access_key(secret)
            .with_client_options(ClientOptions::new().with_allow_http(true))
            .with_retry(RetryConfig { backoff, max_retries: 10, retry_timeout: RETRY_FOR })
            // Not every S3-compatible store can delete in bulk.
            .with_disable_bulk_delete(true);
        if let Some(token) = token {
            builder = builder.with_token(token);
        }
        if let Some(endpoint) = variable(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]) {
            let parsed = reqwest::Url::parse(&endpoint)
                .ok()
                .filter(|url| matches!(url.scheme(), "http" | "https") && url.username().is_empty());
            let parsed = parsed
                .ok_or_else(|| error!(Invalid, "AWS_ENDPOINT_URL must be an http or https URL, with no user name"))?;
            builder = builder.with_endpoint(parsed.as_str().trim_end_matches('/'));
        }
        http::choose_cryptography();
        let bucket = builder.build().map_err(|cause| error!(Invalid, "cannot use {url}: {cause}"))?;
        let store = Self {
            bucket,
            url: url.to_owned(),
            prefix,
            held: RefCell::default(),
            usage: Cell::default(),
            listed_for: Cell::new(None),
        };
        store.identity().await.map(|_| store)
    }

    /// What may pass is `offline`. The Drop then leaves its Jet until the bucket is back, and fails no audit.
    fn failure(&self, cause: object_store::Error) -> Error {
        let url = &self.url;
        match cause {
            object_store::Error::NotFound { .. } => {
                error!(Offline, "the bucket of {url} does not exist: make it first")
            }
            object_store::Error::PermissionDenied { .. } | object_store::Error::Unauthenticated { .. } => {
                error!(Offline, "{url} refuses these credentials: they must be able to list, get, put and delete there")
            }
            cause => sanitize(error!(Offline, "cannot use {url}: {cause}")),
        }
    }

    fn folder(&self, kind: Kind) -> Path {
        self.prefix.clone().join(KINDS.iter().find(|(known, _)| *known == kind).map_or("", |(_, name)| name))
    }

    fn path(&self, cid: Cid, kind: Kind) -> Path {
        self.folder(kind).join(cid.to_string())
    }

    async fn read(&self, path: &Path) -> Result<Option<Bytes>> {
        match self.bucket.get(path).await {
            Ok(object) if object.meta.size > MAX_OBJECT_SIZE => {
                Err(error!(Corrupt, "{path} is too large to be the Drop's own"))
            }
            Ok(object) => object.bytes().await.map(Some).map_err(|cause| self.failure(cause)),
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            Err(cause) => Err(self.failure(cause)),
        }
    }

    async fn write(&self, path: &Path, bytes: Bytes) -> Result<()> {
        self.bucket.put(path, bytes.into()).await.map(drop).map_err(|cause| self.failure(cause))
    }

    async fn remove(&self, path: &Path) -> Result<()> {
        match self.bucket.delete(path).await {
            Ok(()) | Err(object_store::Error::NotFound { .. }) => Ok(()),
            Err(cause) => Err(self.failure(cause)),
        }
    }

    async fn list(&self) -> Result<()> {
        self.held.take();
        self.usage.take();
        for (kind, _) in KINDS {
            let mut objects = self.bucket.list(Some(&self.folder(kind)));
            while let Some(object) = objects.try_next().await.map_err(|cause| self.failure(cause))? {
                let cid = object.location.filename().and_then(|name| name.parse().ok());
                if let Some(cid) = cid.filter(|&cid| object.location == self.path(cid, kind)) {
                    let used = object.last_modified.timestamp_millis() as u64;
                    self.replace(cid, Entry { size: object.size, used, kind }).await?;
                }
            }
        }
        Ok(())
    }

    /// Notes an object that is there, and removes the same block's under another name.
    async fn replace(&self, cid: Cid, entry: Entry) -> Result<()> {
        match self.record(cid, Some(entry)) {
            Some(earlier) if earlier.kind != entry.kind => self.remove(&self.path(cid, earlier.kind)).await,
            _ => Ok(()),
        }
    }

    /// Returns the entry that it replaces.
    fn record(&self, cid: Cid, entry: Option<Entry>) -> Option<Entry> {
        let earlier = self.held.borrow_mut().remove(&cid);
        earlier.inspect(|earlier| self.usage.update(|usage| usage.minus(earlier.size)));
        if let Some(entry) = entry {
            self.held.borrow_mut().insert(cid, entry);
            self.usage.update(|usage| usage.plus(entry.size));
        }
        earlier
    }

    fn entry(&self, cid: Cid) -> Option<Entry> {
        self.held.borrow().get(&cid).copied()
    }
}

/// Every request ends before a failure is reported, or it could race with the next batch.
async fn finish_all<F: Future<Output = Result<()>>>(requests: impl Iterator<Item = F>) -> Result<()> {
    stream::iter(requests).buffer_unordered(REQUESTS_AT_ONCE).collect::<Vec<_>>().await.into_iter().collect()
}

#[async_trait(?Send)]
impl BlockStore for BucketStore {
    /// It asks the bucket each time, so a Drop stays away from its Jet while that is down.
    async fn identity(&self) -> Result<[u8; 32]> {
        let path = self.prefix.clone().join("identity");
        let Identity(seed) = match self.read(&path).await? {
            Some(bytes) => Identity::from_bytes(&bytes).map_err(|error| error.at(&self.url))?,
            None => {
                let made = Identity(random()?);
                self.write(&path, made.to_bytes().into()).await.map(|()| made)?
            }
        };
        if self.listed_for.get() != Some(seed) {
            self.list().await?;
            self.listed_for.set(Some(seed));
        }
        Ok(seed)
    }

    async fn usage(&self) -> Result<Usage> {
        Ok(self.usage.get())
    }

    async fn entries(&self) -> Result<Vec<(Cid, Entry)>> {
        Ok(self.held.borrow().iter().map(|(&cid, &entry)| (cid, entry)).collect())
    }

    /// An object's time cannot be set, so these last only as long as the process.
    async fn touch(&self, entries: &[(Cid, Entry)]) -> Result<()> {
        for &(cid, Entry { used, .. }) in entries {
            self.held.borrow_mut().entry(cid).and_modify(|entry| entry.used = used);
        }
        Ok(())
    }

    async fn get(&self, cid: Cid) -> Result<Option<Bytes>> {
        let Some(entry) = self.entry(cid) else { return Ok(None) };
        self.read(&self.path(cid, entry.kind)).await
    }

    async fn put(&self, blocks: &[Block], quota: u64) -> Result<Vec<bool>> {
        let mut usage = self.usage.get();
        let admit =
            |block: &Block| usage.admit(block.bytes.len() as u64, self.entry(block.cid).map(|held| held.size), quota);
        let admitted: Vec<bool> = blocks.iter().map(admit).collect();
        let write = async |&Block { cid, ref bytes, kind }: &Block| {
            self.write(&self.path(cid, kind), bytes.clone()).await?;
            self.replace(cid, Entry { size: bytes.len() as u64, used: now(), kind }).await
        };
        finish_all(blocks.iter().zip(&admitted).filter(|(_, admitted)| **admitted).map(|(block, _)| write(block)))
            .await?;
        Ok(admitted)
    }

    async fn delete(&self, cids: &[Cid]) -> Result<()> {
        let remove = async |cid| {
            let Some(entry) = self.entry(cid) else { return Ok(()) };
            self.remove(&self.path(cid, entry.kind)).await?;
            self.record(cid, None);
            Ok(())
        };
        finish_all(cids.iter().map(|&cid| remove(cid))).await
    }

    async fn note(&self, note: Note) -> Result<Option<Vec<u8>>> {
        Ok(self.read(&self.prefix.clone().join(note.name())).await?.map(Vec::from))
    }

    async fn set_note(&self, note: Note, bytes: Vec<u8>) -> Result<()> {
        self.write(&self.prefix.clone().join(note.name()), bytes.into()).await
    }
}
