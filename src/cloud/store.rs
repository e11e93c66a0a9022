//! Storing a file: a first pass for its salt, then an upload.

use std::{cell::Cell, rc::Rc};

use futures_util::{StreamExt, TryFutureExt, TryStreamExt, future::LocalBoxFuture, stream};
use serde::Serialize;

use super::{
    Cloud, FileInfo, Reference, Sent, Source,
    file::OpenFile,
    meta::{Label, Media, Meta, TrackMeta, check_chunk_size, chunk_count},
    source::changed,
    upload::{Fingerprint, Upload, UploadedChunk, UploadedTrack},
    window::Allowance,
};
use crate::{
    Code, Error, Result,
    error::{Quoted, ensure, error},
    format::{
        DEFAULT_CHUNK_SIZE, Head, UnixMillis,
        codec::{List, Stored},
        manifest::{
            DATA_TRACK, MAX_CONTENT_TRACKS, Manifest, PATHS_TRACK, Salt, Track, check_track_name, sort_by_name,
        },
        record::UploadId,
    },
    host::{Plaintext, flow::in_order, random},
    keys::Issuer,
};

/// Tracks under way at once. Streams that one producer feeds must all be read together.
const PARALLEL_TRACKS: usize = 128;
/// Chunks being read and hashed at once in the first pass.
const PARALLEL_HASHES: usize = 16;

/// Takes the place of [`Upload::commit`].
pub(super) type Finish<'f> =
    &'f dyn for<'a> Fn(Upload<'a>, Vec<Track>, Vec<u8>) -> LocalBoxFuture<'a, Result<(Head, Manifest, u32)>>;

/// What to store.
pub enum Content {
    /// Tracks by their public names. A plain file is the one track `data`.
    Tracks(Vec<NewTrack>),
    /// Files by their secret paths.
    Folder(Vec<FolderEntry>),
}

/// One track.
pub struct NewTrack {
    /// Its public name.
    pub name: String,
    /// Its bytes.
    pub source: Source,
    /// What it is, in a recording.
    pub media: Option<Media>,
}

/// A track, and in a folder its path.
type NamedTrack = (NewTrack, Option<Label>);

/// One file of a folder.
pub struct FolderEntry {
    /// Its path.
    pub path: String,
    /// Its media type, or nothing.
    pub media_type: String,
    /// Its bytes.
    pub source: Source,
}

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
struct Scanned {
    fingerprint: Fingerprint,
    kept: Option<Source>,
}

/// One call to [`Cloud::store`].
struct Job<'a> {
    cloud: &'a Cloud,
    window: Allowance<'a>,
    /// Sorted by name.
    tracks: Vec<NamedTrack>,
    label: Label,
    chunk_size: u32,
    progress: Cell<Progress>,
    sent: Cell<Sent>,
    on_progress: &'a dyn Fn(Progress),
}

impl Cloud {
    /// Stores a file, and resolves once every block of it is durable.
    pub async fn store(
        &self,
        content: Content,
        options: StoreOptions,
        on_progress: &dyn Fn(Progress),
    ) -> Result<FileInfo> {
        self.store_with(content, options, on_progress, None).await
    }

    /// The same, with another way to commit.
    pub(super) async fn store_with(
        &self,
        content: Content,
        options: StoreOptions,
        on_progress: &dyn Fn(Progress),
        finish: Option<Finish<'_>>,
    ) -> Result<FileInfo> {
        self.owner()?;
        let until = self.check_term(options.until)?;
        let earlier = match &options.version_of {
            Some(reference) => Some(self.open(reference).await?),
            None => None,
        };
        let earlier = earlier.as_deref();
        let is_own = earlier.is_none_or(|file| file.issuer.grant().is_none());
        ensure!(is_own, Denied, "versionOf takes one of your own files, not a grant or a link");

        let job = Job::new(self, self.name_tracks(content, earlier).await?, &options, earlier, on_progress)?;
        self.check_affordable(job.progress.get().total.unwrap_or(0), until).await?;
        let rereadable = !job.tracks.iter().any(|(track, _)| matches!(track.source, Source::Stream(_)));
        // It gets an id of its own anyway, and one chunk has nothing to resume.
        let is_lone = finish.is_some() && job.progress.get().total.is_some_and(|total| total <= job.chunk_size.into());
        let (salt, scanned) = match earlier {
            Some(earlier) => (earlier.manifest.salt, Vec::new()),
            None if rereadable && !is_lone => job.scan().await?,
            None => (random()?, Vec::new()),
        };
        let mut attempts = if rereadable { 1 + self.host.dialer.count() } else { 1 };
        let (file, copies, is_new) = loop {
            attempts -= 1;
            match job.upload(salt, &scanned, finish).await {
                // The Jet lost the upload or is another one now, or a Drop left with the only copy of a block.
                Err(error) if attempts > 0 && error.code == Code::NotFound => {}
                outcome => break outcome,
            }
        }
        .map_err(|error| match error.code {
            Code::Quota => match job.progress.get().total {
                Some(total) => error.at(format_args!("cannot store {total} bytes")),
                None => error,
            },
            Code::NotFound => Error { code: Code::Unavailable, ..error },
            _ => error,
        })?;

        let paths: Vec<_> = job.tracks.iter().map(|(_, path)| path.clone()).collect();
        if self.purse.is_some() {
            let unpaid = |error: Error| error.at("the file is stored, but its time is not paid for");
            self.keep(&file, until, is_new).await.map_err(unpaid)?;
            self.pay().await.map_err(unpaid)?;
        }
        let info = self.describe(&file, &paths).await?;
        Ok(FileInfo { sent: Some(job.sent.get()), copies: Some(copies), ..info })
    }

    async fn name_tracks(&self, content: Content, earlier: Option<&OpenFile>) -> Result<Vec<NamedTrack>> {
        let mut tracks = match content {
            Content::Tracks(tracks) => tracks.into_iter().map(|track| (track, None)).collect(),
            Content::Folder(files) => self.number_files(files, earlier).await?,
        };
        ensure!(
            (1..=MAX_CONTENT_TRACKS).contains(&tracks.len()),
            Invalid,
            "a file has 1 to {MAX_CONTENT_TRACKS} tracks or files, not {}",
            tracks.len()
        );
        for (NewTrack { name, media, .. }, _) in &tracks {
            let checked = media.iter().try_for_each(Media::check).and(check_track_name(name));
            checked.map_err(|error| error.at(format_args!("track {}", Quoted(name))))?;
            ensure!(
                !name.starts_with('.'),
                Invalid,
                "track {}: names that start with a dot are the SDK's own",
                Quoted(name)
            );
        }
        sort_by_name(&mut tracks, |(track, _)| &track.name);
        if let Some(twins) = tracks.windows(2).find(|pair| pair[0].0.name == pair[1].0.name) {
            return Err(error!(Invalid, "two tracks have the same name, {}", Quoted(&twins[0].0.name)));
        }
        Ok(tracks)
    }
}

impl<'a> Job<'a> {
    fn new(
        cloud: &'a Cloud,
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
            cloud,
            window: cloud.window.for_store(total),
            tracks,
            label,
            chunk_size,
            progress,
            sent: Cell::default(),
            on_progress,
        })
    }

    /// The first pass: the salt, and what each track looked like.
    async fn scan(&self) -> Result<(Salt, Vec<Scanned>)> {
        let mut sources = Vec::new();
        for (ordinal, (NewTrack { name, source, .. }, _)) in self.tracks.iter().enumerate() {
            let chunks = source.chunks(self.chunk_size, self.window);
            sources.push(chunks.map(move |held| async move {
                let held = held.map_err(|error| self.locate(name, error))?;
                let hashed = held.hashed(&*self.cloud.host.cipher).await?;
                let (size, digest) = (hashed.chunk().size(), hashed.digest());
                // Named whole, so that its share of the window lasts until here.
                drop(held);
                Ok::<_, Error>((ordinal, size, digest, source.is_worth_keeping().then_some(hashed)))
            }));
        }
        let mut digests = in_order(stream::iter(sources).flatten(), PARALLEL_HASHES);

        let mut hasher = self.cloud.owner()?.root.salt_hasher();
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
        Ok((hasher.finish(), scanned))
    }

    /// `scanned` is the first pass's, if there was one. Returns the copies reached, and whether the file is new.
    async fn upload(
        &self,
        salt: Salt,
        scanned: &[Scanned],
        finish: Option<Finish<'_>>,
    ) -> Result<(OpenFile, u32, bool)> {
        let mut upload =
            Upload::begin(self.cloud, self.window, UploadId(random()?), salt, self.progress.get().total.unwrap_or(0))
                .await?;
        let is_new = upload.is_new();
        // A random salt is new, and comes with no first pass.
        upload.is_worth_keeping = !is_new || !scanned.is_empty();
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
                let companions;
                (times, companions) =
                    segmented.companions(name, self.chunk_size).map(|(times, tracks)| (Some(times), tracks))?;
                own.extend(companions.map(|(name, chunks)| (name, Source::Chunks(chunks))));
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
        let owner = Issuer::Owner(self.cloud.owner()?.root.file_keys(salt));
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
