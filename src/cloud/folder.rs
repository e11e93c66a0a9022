//! Folders: one track a file. Track names are public, so they are numbers, and each path is a chunk
//! of the `.paths` track. A grant on some files thus discloses only their paths.

use futures_util::{StreamExt, TryStreamExt, stream};

use super::{
    Cloud, FolderEntry, NewTrack,
    file::{ContentTrack, OpenFile, Paths},
    meta::Label,
    rank::Rank,
};
use crate::{
    Code, Error, Result,
    error::{Quoted, ensure, error},
    format::{
        codec::Stored,
        manifest::{PATHS_TRACK, sort_by_name},
        scope::Scope,
    },
    host::{composed, flow::in_order},
    keys::TrackKeys,
};

const PARALLEL_PATHS: usize = 32;

impl Cloud {
    /// Gives each file a track. A path keeps the track that it had in the earlier version, so that
    /// its unchanged chunks are not sent again.
    pub(super) async fn number_files(
        &self,
        mut files: Vec<FolderEntry>,
        earlier: Option<&OpenFile>,
    ) -> Result<Vec<(NewTrack, Option<Label>)>> {
        sort_by_name(&mut files, |file| &file.path);
        if let Some(twins) = files.windows(2).find(|pair| pair[0].path == pair[1].path) {
            return Err(error!(Invalid, "two files in the folder have the same path, {}", Quoted(&twins[0].path)));
        }

        let (mut known, mut next) = (Vec::<(String, &String)>::new(), 0u64);
        if let Some(earlier) = earlier {
            for (track, label) in earlier.content_tracks().zip(self.paths(earlier).await?.0.iter()) {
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

    /// The path of each content track that may be read, and why any of them is missing. One lost
    /// path must not hide the other files. There are none unless the file is a folder.
    pub(super) async fn paths(&self, file: &OpenFile) -> Result<(Paths, Option<Error>)> {
        if let Some(paths) = file.paths.get() {
            return Ok((paths.clone(), None));
        }
        file.reading_paths.join((), self.read_paths(file)).await
    }

    async fn read_paths(&self, file: &OpenFile) -> Result<(Paths, Option<Error>)> {
        let Some((position, mut keys)) = paths_track(file)? else { return Ok((Paths::default(), None)) };
        let reads = file.content_tracks().map(|track| self.read_path(file, position, &mut keys, track));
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
    pub(super) async fn path_of(&self, file: &OpenFile, track: ContentTrack<'_>) -> Result<Option<Label>> {
        match (file.paths.get(), paths_track(file)?) {
            (Some(paths), _) => Ok(paths.get(track.ordinal).cloned().flatten()),
            (None, Some((position, mut keys))) => match self.read_path(file, position, &mut keys, track).await {
                Err(error) if error.code == Code::Unavailable => Ok(None),
                read => read,
            },
            (None, None) => Ok(None),
        }
    }

    /// The track that holds the file at a path.
    pub(super) async fn track_at_path<'a>(&self, file: &'a OpenFile, path: &str) -> Result<ContentTrack<'a>> {
        let (paths, missing) = self.paths(file).await?;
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
        &'a self,
        file: &'a OpenFile,
        position: u32,
        keys: &mut TrackKeys,
        track: ContentTrack<'_>,
    ) -> impl Future<Output = Result<Option<Label>>> + use<'a> {
        let index = track.ordinal as u32;
        let key = file.scopes.covers(Scope::chunk(position, index)).then(|| keys.chunk(index));
        async move {
            let Some(key) = key.transpose()? else { return Ok(None) };
            let chunk = self
                .read_chunk(file, position, index..index + 1, &key, Rank::default())
                .await
                .map_err(|error| error.at("the folder's paths"))?;
            let label = Label::from_bytes(&chunk.to_vec()).map_err(Error::from_peer)?;
            label.check().map_err(Error::from_peer)?;
            Ok(Some(label))
        }
    }
}

fn paths_track(file: &OpenFile) -> Result<Option<(u32, TrackKeys)>> {
    let with_keys = |position| Ok((position, file.issuer.track_keys(&file.manifest, position)?));
    file.manifest.position(PATHS_TRACK).map(with_keys).transpose()
}
