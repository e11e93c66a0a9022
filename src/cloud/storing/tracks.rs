//! What a caller gives to be stored, and the tracks that it becomes.

use super::source::Source;
use crate::{
    Result,
    cloud::{
        file::{
            OpenFile,
            meta::{Label, Media},
        },
        reading::{ChunkFetcher, paths::paths},
    },
    error::{Quoted, ensure, error},
    format::manifest::{MAX_CONTENT_TRACKS, check_track_name, sort_by_name},
};

/// What to store.
#[derive(Clone)]
pub enum Content {
    /// Tracks by their public names. A plain file is the one track `data`.
    Tracks(Vec<NewTrack>),
    /// Files by their secret paths.
    Folder(Vec<FolderEntry>),
}

impl Content {
    /// Whether any of it can be read only once.
    pub fn has_stream(&self) -> bool {
        let is_stream = |source: &Source| matches!(source, Source::Stream(_));
        match self {
            Self::Tracks(tracks) => tracks.iter().any(|track| is_stream(&track.source)),
            Self::Folder(entries) => entries.iter().any(|entry| is_stream(&entry.source)),
        }
    }
}

/// One track.
#[derive(Clone)]
pub struct NewTrack {
    /// Its public name.
    pub name: String,
    /// Its bytes.
    pub source: Source,
    /// What it is, in a recording.
    pub media: Option<Media>,
}

/// A track, and in a folder its path.
pub type NamedTrack = (NewTrack, Option<Label>);

/// One file of a folder.
#[derive(Clone)]
pub struct FolderEntry {
    /// Its path.
    pub path: String,
    /// Its media type, or nothing.
    pub media_type: String,
    /// Its bytes.
    pub source: Source,
}

/// The tracks, checked and in order of name.
pub async fn name_tracks(
    fetcher: &ChunkFetcher,
    content: Content,
    earlier: Option<&OpenFile>,
) -> Result<Vec<NamedTrack>> {
    let mut tracks = match content {
        Content::Tracks(tracks) => tracks.into_iter().map(|track| (track, None)).collect(),
        Content::Folder(files) => number_files(fetcher, files, earlier).await?,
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
/// Gives each file a track. A path keeps the track that it had in the earlier version, so that
/// its unchanged chunks are not sent again.
async fn number_files(
    fetcher: &ChunkFetcher,
    mut files: Vec<FolderEntry>,
    earlier: Option<&OpenFile>,
) -> Result<Vec<(NewTrack, Option<Label>)>> {
    sort_by_name(&mut files, |file| &file.path);
    if let Some(twins) = files.windows(2).find(|pair| pair[0].path == pair[1].path) {
        return Err(error!(Invalid, "two files in the folder have the same path, {}", Quoted(&twins[0].path)));
    }

    let (mut known, mut next) = (Vec::<(String, &String)>::new(), 0u64);
    if let Some(earlier) = earlier {
        for (track, label) in earlier.content_tracks().zip(paths(fetcher, earlier).await?.0.iter()) {
            known.extend(label.as_ref().map(|label| (label.name.clone(), &track.track.name)));
            next = next.max(track.track.name.parse::<u32>().map_or(0, |number| u64::from(number) + 1));
        }
    }
    sort_by_name(&mut known, |(path, _)| path);
    let number = |FolderEntry { path, media_type, source }| {
        ensure!(!path.is_empty(), Invalid, "every file in a folder needs a path");
        let place = known.binary_search_by(|(known, _)| known.cmp(&path));
        let name = place.map_or_else(|_| format!("{next:05}"), |place| known[place].1.clone());
        next += u64::from(place.is_err());
        let label = Label { name: path, media_type };
        label.check().map_err(|error| error.at(Quoted(&label.name)))?;
        Ok((NewTrack { name, source, media: None }, Some(label)))
    };
    files.into_iter().map(number).collect()
}
