//! An owner who does things at random, and remembers what was acknowledged.

use std::{
    cell::Cell,
    collections::BTreeMap,
    rc::Rc,
    time::{Duration, Instant},
};

use async_trait::async_trait;
use safecloud_wasm::{
    Code, Result,
    cloud::{Cloud, ConnectOptions, Content, FileInfo, GrantOptions, NewTrack, Source, StoreOptions, Stream},
    host::{Host, Plaintext},
};
use tokio::{
    sync::{Mutex, mpsc},
    task::{JoinHandle, spawn_local},
};

use super::Dice;
use crate::harness::{CHUNK, data, fetch, named, root, try_store, until};

/// Only turns a file that never comes back into a failure that names it.
const MAX_WAIT: Duration = Duration::from_secs(45);

struct Feed(Mutex<mpsc::UnboundedReceiver<Plaintext>>);

#[async_trait(?Send)]
impl Stream for Feed {
    async fn next(&self) -> Result<Option<Plaintext>> {
        Ok(self.0.lock().await.recv().await)
    }
}

/// Half of it has been sent.
struct OpenUpload {
    bytes: Vec<u8>,
    feed: mpsc::UnboundedSender<Plaintext>,
    store: JoinHandle<Result<FileInfo>>,
}

pub struct Owner {
    cloud: Rc<Cloud>,
    /// Whether the Jet has heard of all that was acknowledged. Until then, it can forget a file only in part.
    pub is_jet_informed: bool,
    files: BTreeMap<String, Vec<u8>>,
    contents: Vec<Vec<u8>>,
    open: Vec<OpenUpload>,
    /// Grants that were revoked, or whose file was deleted.
    dead_grants: Vec<String>,
    diary: Vec<String>,
}

impl Owner {
    pub async fn connect(host: Host) -> Self {
        let options = ConnectOptions { root: Some(root(1)), ..ConnectOptions::default() };
        let (cloud, files) = (Rc::new(Cloud::connect(host, options).await.unwrap()), BTreeMap::new());
        let (contents, open, dead_grants, diary) = Default::default();
        Self { cloud, is_jet_informed: true, files, contents, open, dead_grants, diary }
    }

    /// A call may fail while Drops are away, and then promises nothing.
    pub async fn act(&mut self, dice: &mut Dice) {
        let file = dice.pick(&Vec::from_iter(self.files.clone()));
        let mut fresh = || data(dice.below(256) as u8, [1, 3, 6, 9, 12][dice.below(5)]);
        let fresh = fresh();
        match (dice.below(10), file) {
            (0..3, Some((id, mut bytes))) => {
                let chunk = dice.below(bytes.len() / CHUNK);
                bytes[chunk * CHUNK] ^= 1 + dice.below(3) as u8;
                self.note("version", try_store(&self.cloud, &bytes, Some(named(&id))).await, bytes);
            }
            (3..5, Some((id, _))) => {
                let grant = self.cloud.grant(&named(&id), GrantOptions::default()).await;
                self.files.remove(&id);
                let outcome = self.cloud.delete(&named(&id)).await;
                self.diary.push(format!("delete {id}: {outcome:?}"));
                self.dead_grants.extend(outcome.and(grant).ok().filter(|_| self.is_jet_informed));
            }
            (5, Some((id, _))) => {
                let Ok(grant) = self.cloud.grant(&named(&id), GrantOptions::default()).await else { return };
                self.dead_grants.extend(self.cloud.revoke(&named(&grant), None).await.map(|()| grant));
            }
            // An id that the Jet does not yet know to be deleted is given out again, with its grants.
            (6, Some(_)) => {
                let bytes = dice.pick(&self.contents).unwrap();
                let outcome = try_store(&self.cloud, &bytes, None).await;
                if !self.is_jet_informed {
                    self.dead_grants.clear();
                }
                self.note("again", outcome, bytes);
            }
            (7, file) => self.begin_upload(file.filter(|_| dice.below(2) == 0), fresh).await,
            _ if !self.open.is_empty() => {
                let OpenUpload { bytes, feed, store } = self.open.remove(0);
                let _ = feed.send(Plaintext::copy_of(&bytes[bytes.len() / 2..]));
                drop(feed);
                self.note("finish", store.await.unwrap(), bytes);
            }
            _ => self.note("store", try_store(&self.cloud, &fresh, None).await, fresh),
        }
    }

    fn note(&mut self, action: &str, outcome: Result<FileInfo>, bytes: Vec<u8>) {
        let outcome = outcome.map(|file| file.id);
        self.diary.push(format!("{action} of {} chunks: {outcome:?}", bytes.len() / CHUNK));
        self.files.extend(outcome.map(|id| (id, bytes.clone())));
        self.contents.push(bytes);
    }

    async fn begin_upload(&mut self, earlier: Option<(String, Vec<u8>)>, fresh: Vec<u8>) {
        let (earlier, start) = earlier.unzip();
        let bytes = [start.unwrap_or_default(), fresh.clone(), fresh].concat();
        let ((feed, pieces), loaded) = (mpsc::unbounded_channel(), Rc::new(Cell::new(0)));
        feed.send(Plaintext::copy_of(&bytes[..bytes.len() / 2])).unwrap();
        let (cloud, progress) = (self.cloud.clone(), loaded.clone());
        let store = spawn_local(async move {
            let source = Source::Stream(Rc::new(Feed(Mutex::new(pieces))));
            let content = Content::Tracks(vec![NewTrack { name: "data".to_owned(), source, media: None }]);
            let (chunk_size, version_of) = (Some(CHUNK as u64), earlier.as_deref().map(named));
            let options = StoreOptions { chunk_size, version_of, ..StoreOptions::default() };
            cloud.store(content, options, &|now| progress.set(now.loaded as usize)).await
        });
        until(|| loaded.get() + CHUNK > bytes.len() / 2 || store.is_finished()).await;
        self.open.push(OpenUpload { bytes, feed, store });
    }

    /// Waits until all that was promised holds.
    pub async fn check(&mut self) {
        let started = Instant::now();
        let pause = async |what: String| {
            assert!(started.elapsed() < MAX_WAIT, "{what}, after {:#?}", self.diary);
            tokio::time::sleep(Duration::from_millis(50)).await;
        };
        for (id, bytes) in &self.files {
            loop {
                match fetch(&self.cloud, id).await {
                    Ok(read) => break assert!(read == *bytes, "{id} is wrong"),
                    Err(error) => pause(format!("{id} is lost: {error}")).await,
                }
            }
        }
        for grant in &self.dead_grants {
            let is_dead = |code| matches!(code, Code::Revoked | Code::NotFound);
            while !self.cloud.stat(&named(grant)).await.is_err_and(|error| is_dead(error.code)) {
                pause("a grant works again".to_owned()).await;
            }
        }
        self.diary.push("checked".to_owned());
        self.is_jet_informed = true;
    }
}
