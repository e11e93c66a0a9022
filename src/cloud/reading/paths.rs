//! Folders: one track a file. Track names are public, so they are numbers, and each path is a chunk
//! of the `.paths` track. A grant on some files thus discloses only their paths.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::chunks::ChunkFetcher;
use crate::{
    Code, Error, Result,
    cloud::{
        connection::Priority,
        file::{ContentTrack, OpenFile, Paths, meta::Label},
    },
    error::{Quoted, error},
    format::{codec::Stored, manifest::PATHS_TRACK, scope::Scope},
    host::{composed, flow::in_order},
    keys::TrackKeys,
};

const PARALLEL_PATHS: usize = 32;

/// The path of each content track that may be read, and why any of them is missing. One lost
/// path must not hide the other files. There are none unless the file is a folder.
pub async fn paths(fetcher: &ChunkFetcher, file: &OpenFile) -> Result<(Paths, Option<Error>)> {
    if let Some(paths) = file.paths.get() {
        return Ok((paths.clone(), None));
    }
    file.reading_paths.join((), read_paths(fetcher, file)).await
}

async fn read_paths(fetcher: &ChunkFetcher, file: &OpenFile) -> Result<(Paths, Option<Error>)> {
    let Some((position, mut keys)) = paths_track(file)? else { return Ok((Paths::default(), None)) };
    let reads = file.content_tracks().map(|track| read_path(fetcher, file, position, &mut keys, track));
    let mut missing = None;
    let tolerate = |read: Result<_>| match read {
        Err(error) if error.code == Code::Unavailable => {
            missing = Some(error);
            Ok(None)
        }
        read => read,
    };
    let paths: Paths =
        in_order(stream::iter(reads), PARALLEL_PATHS).map(tolerate).try_collect::<Vec<_>>().await?.into();
    if missing.is_none() {
        file.paths.get_or_init(|| paths.clone());
    }
    Ok((paths, missing))
}

/// One track's path, if the file is a folder.
pub async fn path_of(fetcher: &ChunkFetcher, file: &OpenFile, track: ContentTrack<'_>) -> Result<Option<Label>> {
    match (file.paths.get(), paths_track(file)?) {
        (Some(paths), _) => Ok(paths.get(track.ordinal).cloned().flatten()),
        (None, Some((position, mut keys))) => match read_path(fetcher, file, position, &mut keys, track).await {
            Err(error) if error.code == Code::Unavailable => Ok(None),
            read => read,
        },
        (None, None) => Ok(None),
    }
}

/// The track that holds the file at a path.
pub async fn track_at_path<'a>(fetcher: &ChunkFetcher, file: &'a OpenFile, path: &str) -> Result<ContentTrack<'a>> {
    let (paths, missing) = paths(fetcher, file).await?;
    let find = |is_it: &dyn Fn(&str) -> bool| {
        paths.iter().position(|label| label.as_ref().is_some_and(|label| is_it(&label.name)))
    };
    // A file system may spell a name in another Unicode form than a keyboard does.
    let twin = composed(path);
    let found = find(&|name| name == path).or_else(|| find(&|name| composed(name) == twin));
    let absent = || {
        missing.unwrap_or_else(|| {
            error!(NotFound, "no file has the path {}: `stat` lists those that may be read", Quoted(path))
        })
    };
    Ok(file.content_track(found.ok_or_else(absent)?))
}

fn read_path<'a>(
    fetcher: &'a ChunkFetcher,
    file: &'a OpenFile,
    position: u32,
    keys: &mut TrackKeys,
    track: ContentTrack<'_>,
) -> impl Future<Output = Result<Option<Label>>> + use<'a> {
    let index = track.ordinal as u32;
    let key = file.scopes.covers(Scope::chunk(position, index)).then(|| keys.chunk(index));
    async move {
        let Some(key) = key.transpose()? else { return Ok(None) };
        let chunk = fetcher
            .read_chunk(file, position, index..index + 1, &key, Priority::default())
            .await
            .map_err(|error| error.at("the folder's paths"))?;
        let label = Label::from_bytes(&chunk.to_vec()).map_err(Error::from_peer)?;
        label.check().map_err(Error::from_peer)?;
        Ok(Some(label))
    }
}

fn paths_track(file: &OpenFile) -> Result<Option<(u32, TrackKeys)>> {
    let with_keys = |position| Ok((position, file.issuer.track_keys(&file.manifest, position)?));
    file.manifest.position(PATHS_TRACK).map(with_keys).transpose()
}
