//! The passes over a file's content: a first for its salt, then an upload.

use std::{cell::Cell, rc::Rc};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, future::LocalBoxFuture, stream};
use serde::Serialize;

use super::{
    budget::StoreBudget,
    source::{Source, changed},
    tracks::{NamedTrack, NewTrack},
    upload::{Fingerprint, Upload, UploadedChunk, UploadedTrack, Uploader},
};
use crate::{
    Code, Error, Result,
    cloud::file::{
        OpenFile, Reference, Sent,
        meta::{Label, Meta, TrackMeta, check_chunk_size, chunk_count},
    },
    error::Quoted,
    format::{
        DEFAULT_CHUNK_SIZE, Head, UnixMillis,
        codec::{List, Stored},
        manifest::{DATA_TRACK, Manifest, PATHS_TRACK, Salt, Track},
        record::UploadId,
    },
    host::{Plaintext, flow::in_order, random},
};

/// Tracks under way at once. Streams that one producer feeds must all be read together.
const PARALLEL_TRACKS: usize = 128;
/// Chunks being read and hashed at once in the first pass.
const PARALLEL_HASHES: usize = 16;

/// Takes the place of [`Upload::commit`].
pub type Finish<'f> =
    &'f dyn for<'a> Fn(Upload<'a>, Vec<Track>, Vec<u8>) -> LocalBoxFuture<'a, Result<(Head, Manifest, u32)>>;

/// How to store it.
#[derive(Default)]
pub struct StoreOptions {
    /// The file's name; by default the earlier version's, or nothing.
    pub name: Option<String>,
    /// Its media type, likewise.
    pub media_type: Option<String>,
    /// The chunk size; by default the earlier version's, or 256 KiB.
    pub chunk_size: Option<u64>,
    /// An earlier version, whose keys this one shares.
    pub version_of: Option<Reference>,
    /// On a paid Jet, until when to pay for it; by default for 30 days.
    pub until: Option<UnixMillis>,
}

/// How far a store has come, in bytes of content.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct Progress {
    /// Read in the first pass.
    pub scanned: u64,
    /// Durable.
    pub loaded: u64,
    /// All of it, unless there is a stream, or more has been read than was expected.
    pub total: Option<u64>,
}

/// What the first pass learnt of a track.
pub struct Scanned {
    fingerprint: Fingerprint,
    kept: Option<Source>,
}

/// One file that is being stored.
pub struct Job<'a> {
    uploader: &'a Uploader,
    budget: StoreBudget<'a>,
    /// Sorted by name.
    tracks: Vec<NamedTrack>,
    label: Label,
    chunk_size: u32,
    progress: Cell<Progress>,
    sent: Cell<Sent>,
    on_progress: &'a dyn Fn(Progress),
}

impl<'a> Job<'a> {
    pub fn new(
        uploader: &'a Uploader,
        tracks: Vec<NamedTrack>,
        options: &StoreOptions,
        earlier: Option<&OpenFile>,
        on_progress: &'a dyn Fn(Progress),
    ) -> Result<Self> {
        let inherited = earlier.map(|file| file.meta.label.clone()).unwrap_or_default();
        let label = Label {
            name: options.name.clone().unwrap_or(inherited.name),
            media_type: options.media_type.clone().unwrap_or(inherited.media_type),
        };
        label.check()?;
        let inherited = earlier.map_or(DEFAULT_CHUNK_SIZE as u64, |file| file.meta.chunk_size.into());
        let chunk_size = check_chunk_size(options.chunk_size.unwrap_or(inherited))?;
        for size in tracks.iter().filter_map(|(track, _)| track.source.size()) {
            chunk_count(size, chunk_size)?;
        }
        let total = tracks.iter().try_fold(0u64, |sum, (track, _)| Some(sum.saturating_add(track.source.size()?)));
        let progress = Cell::new(Progress { total, ..Progress::default() });
        Ok(Self {
            uploader,
            budget: uploader.budget.for_store(total),
            tracks,
            label,
            chunk_size,
            progress,
            sent: Cell::default(),
            on_progress,
        })
    }

    /// The bytes of content, if that is known.
    pub fn total(&self) -> Option<u64> {
        self.progress.get().total
    }

    pub fn is_one_chunk(&self) -> bool {
        self.total().is_some_and(|total| total <= self.chunk_size.into())
    }

    pub fn is_rereadable(&self) -> bool {
        !self.tracks.iter().any(|(track, _)| matches!(track.source, Source::Stream(_)))
    }

    /// Each track's path, if it is a folder.
    pub fn paths(&self) -> Vec<Option<Label>> {
        self.tracks.iter().map(|(_, path)| path.clone()).collect()
    }

    pub fn sent(&self) -> Sent {
        self.sent.get()
    }

    /// The first pass: the salt, and what each track looked like.
    pub async fn scan(&self) -> Result<(Salt, Vec<Scanned>)> {
        let mut sources = Vec::new();
        for (ordinal, (NewTrack { name, source, .. }, _)) in self.tracks.iter().enumerate() {
            let chunks = source.chunks(self.chunk_size, self.budget);
            sources.push(chunks.map(move |buffered| async move {
                let buffered = buffered.map_err(|error| self.locate(name, error))?;
                let hashed = buffered.hashed(&*self.uploader.cipher).await?;
                let (size, digest) = (hashed.chunk().size(), hashed.digest());
                // Named whole, so that its share of the window lasts until here.
                drop(buffered);
                Ok::<_, Error>((ordinal, size, digest, source.is_worth_keeping().then_some(hashed)))
            }));
        }
        let mut digests = in_order(stream::iter(sources).flatten(), PARALLEL_HASHES);

        let mut hasher = self.uploader.root()?.salt_hasher();
        let mut scanned = Vec::new();
        let mut next = digests.try_next().await?;
        for (ordinal, (NewTrack { name, source, .. }, _)) in self.tracks.iter().enumerate() {
            // The salt takes a track's chunk count first, which only its end tells for certain. So its digests wait.
            let (mut fingerprint, mut waiting, mut length) = (Fingerprint::default(), Vec::new(), 0);
            let mut kept = source.is_worth_keeping().then(Vec::new);
            while let Some((_, size, digest, hashed)) = next.take_if(|(of, ..)| *of == ordinal) {
                waiting.push(digest);
                fingerprint.add(&digest);
                length += size as u64;
                match &mut kept {
                    Some(kept) if Some(length) <= source.size() => kept.extend(hashed),
                    _ => kept = None,
                }
                self.report(|progress| progress.scanned += size as u64);
                next = digests.try_next().await?;
            }
            hasher.track(name, waiting.len() as u32);
            waiting.iter().for_each(|digest| hasher.chunk(digest));
            scanned.push(Scanned { fingerprint, kept: kept.map(|kept| Source::Hashed(kept.into())) });
        }
        if self.tracks.iter().all(|(track, _)| track.source.size().is_some()) {
            self.progress.update(|progress| Progress { total: Some(progress.scanned), ..progress });
        }
        Ok((self.uploader.tag(hasher.finish())?, scanned))
    }

    /// `scanned` is the first pass's, if there was one. Returns the copies reached, and whether the file is new.
    pub async fn upload(
        &self,
        salt: Salt,
        scanned: &[Scanned],
        finish: Option<Finish<'_>>,
        may_outlast_epoch: bool,
    ) -> Result<(OpenFile, u32, bool)> {
        let mut upload = self.uploader.begin(self.budget, UploadId(random()?), salt, self.total().unwrap_or(0)).await?;
        let is_new = upload.is_new();
        // A random salt is new, and comes with no first pass.
        upload.is_worth_keeping = !is_new || !scanned.is_empty();
        upload.may_outlast_epoch = may_outlast_epoch;
        let loaded = Cell::new(0);
        let on_chunk = |chunk: &UploadedChunk| {
            let Sent { chunks, bytes } = self.sent.get();
            if chunk.sent {
                self.sent.set(Sent { chunks: chunks + 1, bytes: bytes + chunk.size });
            }
            loaded.set(loaded.get() + chunk.size);
            self.report(|progress| progress.loaded = progress.loaded.max(loaded.get()));
        };
        let kept = |ordinal: usize| scanned.get(ordinal).and_then(|scanned| scanned.kept.as_ref());
        let content = self
            .tracks
            .iter()
            .enumerate()
            .map(|(ordinal, (track, _))| (&track.name, kept(ordinal).unwrap_or(&track.source)));
        let content = self.upload_tracks(&upload, content.collect(), &on_chunk).await?;
        for (uploaded, scanned) in content.iter().zip(scanned) {
            if uploaded.fingerprint != scanned.fingerprint {
                return Err(self.locate(&uploaded.track.name, changed()));
            }
        }

        let paths: Rc<[_]> =
            self.tracks.iter().flat_map(|(_, path)| path).map(|label| Plaintext::copy_of(&label.to_bytes())).collect();
        let mut own = Vec::from_iter((!paths.is_empty()).then(|| (PATHS_TRACK.to_owned(), Source::Chunks(paths))));
        let mut described = Vec::new();
        for ((NewTrack { name, source, media }, _), uploaded) in self.tracks.iter().zip(&content) {
            let mut times = None;
            if let Source::Segmented(segmented) = source {
                let auxiliary_tracks;
                (times, auxiliary_tracks) =
                    segmented.auxiliary_tracks(name, self.chunk_size).map(|(times, tracks)| (Some(times), tracks))?;
                own.extend(auxiliary_tracks.map(|(name, chunks)| (name, Source::Chunks(chunks))));
            }
            described.push(TrackMeta { size: uploaded.size, media: media.clone(), times });
        }
        let own =
            self.upload_tracks(&upload, own.iter().map(|(name, source)| (name, source)).collect(), &|_| {}).await?;
        let meta =
            Meta { label: self.label.clone(), chunk_size: self.chunk_size, tracks: List::new(described, "tracks")? };
        let tracks = content.into_iter().chain(own).map(|uploaded| uploaded.track).collect();
        let described = meta.to_bytes();
        let (head, manifest, copies) = match finish {
            Some(finish) => finish(upload, tracks, described.clone()).await?,
            None => upload.commit(tracks, &described).await?,
        };
        let meta = Meta::parse(&described, &manifest)?;
        let owner = self.uploader.issuer(salt)?;
        Ok((OpenFile::of_parts(head, manifest, meta, owner)?, copies, is_new))
    }

    async fn upload_tracks(
        &self,
        upload: &Upload<'_>,
        tracks: Vec<(&String, &Source)>,
        on_chunk: &dyn Fn(&UploadedChunk),
    ) -> Result<Vec<UploadedTrack>> {
        let tracks = stream::iter(tracks).map(|(name, source)| {
            upload.track(name, source, self.chunk_size, on_chunk).map_err(|error| self.locate(name, error))
        });
        in_order(tracks, PARALLEL_TRACKS).try_collect().await
    }

    /// Names the path or the track whose data is at fault.
    fn locate(&self, name: &str, error: Error) -> Error {
        match self.tracks.iter().find(|(track, _)| track.name == name).filter(|_| error.code == Code::Invalid) {
            Some((_, Some(path))) => error.at(Quoted(&path.name)),
            Some(_) if name != DATA_TRACK => error.at(format_args!("track {}", Quoted(name))),
            _ => error,
        }
    }

    fn report(&self, change: impl FnOnce(&mut Progress)) {
        let mut progress = self.progress.get();
        change(&mut progress);
        progress.total = progress.total.filter(|&total| total >= progress.scanned.max(progress.loaded));
        self.progress.set(progress);
        (self.on_progress)(progress);
    }
}
