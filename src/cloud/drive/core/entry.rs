//! The rows of a drive, and the keys that order them.

use std::rc::Rc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use super::provenance::{Life, Provenance};
use crate::{
    Result,
    cloud::file::meta::Label,
    error::ensure,
    format::{Cid, Hash, UnixMillis, codec::unreserved, log::Position, manifest::Salt, record::UploadId, text::to_hex},
    host::composed,
    keys::LinkSecret,
};

/// In bytes.
pub const MAX_PATH_LEN: usize = 1024;
/// In bytes of JSON.
pub const MAX_METADATA_LEN: usize = 4096;
/// For one entry.
pub const MAX_SHARES: usize = 32;
/// Content of up to so many bytes has no file of its own.
pub const MAX_SMALL: usize = 64 << 10;

/// One of a drive's own files, with what it takes to delete it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    /// Its id.
    pub file: Cid,
    /// The upload that made it.
    pub upload: UploadId,
}

/// Tells one `put` from every other.
pub type Version = [u8; 16];
/// Names a file of pages, or of small contents. Random.
pub type SegmentId = [u8; 16];

/// One chunk of a segment.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Blob {
    /// Its segment.
    pub segment: SegmentId,
    /// Its index there.
    pub chunk: u32,
    /// The length of its plaintext.
    pub size: u32,
    /// The digest of its plaintext, since everyone who can read it could seal another.
    pub hash: Hash,
}

/// A path, in the form that orders it and as it was given.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// Its composed form.
    pub key: String,
    /// How it was spelt, if otherwise.
    spelling: Option<String>,
}

impl Path {
    /// Checks a caller's path. It is only ever data: `..` means nothing here.
    pub fn new(path: &str) -> Result<Self> {
        let length = path.len();
        ensure!((1..=MAX_PATH_LEN).contains(&length), Invalid, "a path has 1 to {MAX_PATH_LEN} bytes, not {length}");
        let key = composed(path);
        Ok(Self { spelling: (key != path).then(|| path.to_owned()), key })
    }

    /// The same for a folder, which ends with `/`.
    pub fn of_folder(path: &str) -> Result<Self> {
        if path.is_empty() || path.ends_with('/') { Self::new(path) } else { Self::new(&format!("{path}/")) }
    }

    /// As it was given.
    pub fn text(&self) -> &str {
        self.spelling.as_ref().unwrap_or(&self.key)
    }

    /// What follows its last `/`.
    pub fn name(&self) -> &str {
        self.text().rsplit('/').next().unwrap_or_default()
    }

    /// Where it is once its folder has moved. Nothing, if that is too long.
    pub(super) fn moved(&self, from: &Self, to: &Self) -> Option<Self> {
        let rest = self.text().splitn(from.key.matches('/').count() + 1, '/').last()?;
        Self::new(&format!("{}{rest}", to.text())).ok()
    }

    /// Where an entry goes if both sides of a fork wrote its path. The extension stays last.
    pub(super) fn aside(&self, version: &Version) -> Self {
        let (path, name) = (self.text(), self.name());
        let extension = name.rfind('.').map(|dot| &name[dot..]).filter(|found| found.len() <= 16).unwrap_or("");
        let stem = &path[..path.floor_char_boundary((path.len() - extension.len()).min(MAX_PATH_LEN - 48))];
        let mark: Vec<u8> = version[..8].iter().zip(&version[8..]).map(|(writer, count)| writer ^ count).collect();
        Self::new(&format!("{stem} (conflict {}){extension}", to_hex(&mark))).unwrap_or_else(|_| self.clone())
    }
}

/// Where an entry's bytes are.
#[derive(Clone, Serialize, Deserialize)]
pub enum Content {
    /// Here.
    Inline(Bytes),
    /// From this offset in a chunk that many entries share.
    Packed(Blob, u32),
    /// In a file that no other entry has; with its salt, if that is the drive's own.
    File(FileRef, Option<Salt>),
}

/// A copy of an entry's content, for grants to be made on. Deleting it ends them all.
#[derive(Clone, Serialize, Deserialize)]
pub struct Export {
    /// The copy.
    pub file: FileRef,
    /// The name that grantees see.
    pub name: String,
    /// Whether it is for links, which outlast the entry, and not for grants, which must not.
    pub is_for_links: bool,
}

/// A link to what an entry once held.
#[derive(Clone, Serialize, Deserialize)]
pub struct Share {
    /// That content.
    pub content: FileRef,
    /// The URL that was handed out.
    pub link: String,
    /// What opens it, with no password.
    pub secret: LinkSecret,
    /// When it ends.
    pub life: Life,
    /// The commit that made it.
    pub written: Position,
}

impl Share {
    /// Whether it has yet to expire.
    pub fn is_live(&self, now: UnixMillis) -> bool {
        self.life.expires.is_none_or(|expires| now < expires)
    }
}

/// How an entry became history.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Ended {
    /// When.
    pub at: UnixMillis,
    /// Whether nothing took its place.
    pub is_removal: bool,
}

/// What a drive has at a path, or once had.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    /// Where it is.
    pub path: Path,
    /// Which `put` made it.
    pub version: Version,
    /// The commit that did.
    pub written: Position,
    /// The commit that gave it its path.
    pub moved: Position,
    /// The last commit that moved it, ended it or changed its links.
    pub touched: Position,
    /// Its bytes.
    pub content: Content,
    /// Their number.
    pub size: u64,
    /// Its media type, or nothing.
    pub media_type: String,
    /// When its content was last modified, in milliseconds since 1970.
    pub modified: i64,
    /// The app's own JSON, or nothing.
    pub metadata: String,
    /// What its grants and its new links are made on.
    #[serde(deserialize_with = "unreserved")]
    pub exports: Vec<Export>,
    /// The links that were made from its path.
    #[serde(deserialize_with = "unreserved")]
    pub shares: Vec<Share>,
    /// Who put it, and whether its path has history.
    pub provenance: Provenance,
    /// Set once it is history.
    pub ended: Option<Ended>,
}

impl Entry {
    /// One that no commit has put yet.
    pub fn new(path: Path, version: Version, content: Content, size: u64) -> Self {
        let (written, moved, touched, media_type, modified, metadata, exports, shares, provenance, ended) =
            Default::default();
        Self {
            path,
            version,
            written,
            moved,
            touched,
            content,
            size,
            media_type,
            modified,
            metadata,
            exports,
            shares,
            provenance,
            ended,
        }
    }

    /// Whether it was written in the first format.
    pub fn is_legacy(&self) -> bool {
        self.written.era == [0; 8]
    }

    /// Whether no move after a record can have given it its path. What a merge brought can have a later place than any.
    pub(super) fn has_stayed_since(&self, record: Position) -> bool {
        self.moved == self.written || self.moved.place <= record.place
    }

    /// The file that holds its content, if it has one.
    pub fn file(&self) -> Option<FileRef> {
        if let Content::File(file, _) = self.content { Some(file) } else { None }
    }

    /// Every file that it needs. One may come several times.
    pub fn files(&self) -> impl Iterator<Item = FileRef> {
        self.shares
            .iter()
            .map(|share| share.content)
            .chain(self.exports.iter().map(|export| export.file))
            .chain(self.file())
    }

    /// The copy that has its present name. Past a limit, any will do for grants.
    pub fn export(&self, is_for_links: bool) -> Option<&Export> {
        let mut exports = self.exports.iter().filter(|export| export.is_for_links == is_for_links);
        let last = exports.clone().nth(MAX_SHARES - 1);
        exports.find(|export| export.name == self.path.name()).or(last)
    }

    /// The bytes that it takes in a segment.
    pub(super) fn packed_size(&self) -> u64 {
        if matches!(self.content, Content::Packed(..)) { self.size } else { 0 }
    }

    /// About the bytes that it takes in a page or a commit.
    pub(super) fn row_size(&self) -> u64 {
        let inline = if let Content::Inline(bytes) = &self.content { bytes.len() } else { 0 };
        (inline + self.metadata.len() + 2 * self.path.key.len() + 200) as u64
            + self.provenance.authorship.as_ref().map_or(0, |_| 128)
    }

    /// A path's history is ordered newest first.
    pub fn key(&self) -> Key {
        let Some(ended) = self.ended else { return Key::of_path(&self.path.key) };
        let order = [&ended.at.to_be_bytes()[..], &self.written.place.to_be_bytes(), &self.version].concat();
        Key::in_table(Key::PAST, &self.path.key).with([0].into_iter().chain(order.into_iter().map(|byte| !byte)))
    }

    /// It, and the rows by which it is found.
    pub(super) fn rows(self: &Rc<Self>) -> impl Iterator<Item = Row> + use<> {
        let linked = (!self.shares.is_empty()).then(|| Row::Linked(self.path.key.clone()));
        [Row::Entry(self.clone()), Row::Locator(self.version, self.key())].into_iter().chain(linked)
    }

    /// Refuses what no `put` may bring.
    pub fn check(&self) -> Result<()> {
        let length = self.metadata.len();
        ensure!(
            length <= MAX_METADATA_LEN,
            Invalid,
            "metadata has at most {MAX_METADATA_LEN} bytes as JSON, not {length}"
        );
        Label { name: String::new(), media_type: self.media_type.clone() }.check()?;
        let is_sound = match &self.content {
            Content::Inline(bytes) => bytes.len() <= MAX_SMALL && bytes.len() as u64 == self.size,
            Content::Packed(..) => false,
            Content::File(..) => true,
        };
        let is_new = self.exports.is_empty() && self.shares.is_empty() && self.ended.is_none();
        ensure!(is_sound && is_new && Path::new(self.path.text())? == self.path, Invalid, "the entry is malformed");
        Ok(())
    }
}

/// A table's byte, then what orders its rows. A path's bytes are each raised by one, so that a zero can end it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Key(Rc<[u8]>);

impl Key {
    pub(super) const ENTRIES: u8 = 1;
    pub(super) const PAST: u8 = 2;
    pub(super) const LINKED: u8 = 3;
    const SALTS: u8 = 4;
    const LOCATORS: u8 = 5;

    /// Before every key.
    pub fn first() -> Self {
        Self([].into())
    }

    /// After every key.
    pub fn last() -> Self {
        Self([u8::MAX].into())
    }

    /// That of the entry at a composed path.
    pub fn of_path(path: &str) -> Self {
        Self::in_table(Self::ENTRIES, path)
    }

    pub(super) fn in_table(table: u8, path: &str) -> Self {
        Self([table].into_iter().chain(path.bytes().map(|byte| byte + 1)).collect())
    }

    pub(super) fn of_version(version: &Version) -> Self {
        Self::first().with([Self::LOCATORS].into_iter().chain(*version))
    }

    /// That of a [`Row::Salt`].
    pub fn of_salt(salt: &Salt) -> Self {
        Self::first().with([Self::SALTS].into_iter().chain(*salt))
    }

    /// After the keys of its path, and before those of any longer one.
    pub(super) fn past_path(&self) -> Self {
        self.with([1])
    }

    /// After the keys of all paths that start with its own.
    pub(super) fn past_prefix(&self) -> Self {
        self.with([u8::MAX])
    }

    /// Its path, as far as it has one.
    pub(super) fn path(&self) -> String {
        let bytes: Vec<u8> = self.0.iter().skip(1).map_while(|byte| byte.checked_sub(1)).collect();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    fn with(&self, more: impl IntoIterator<Item = u8>) -> Self {
        Self(self.0.iter().copied().chain(more).collect())
    }
}

/// What has been done with a salt, so that keys which were given out never fit later content.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct SaltUse {
    /// The last version that took it over from the one before.
    pub last: Option<Version>,
    /// Whether keys of it have been given out.
    pub is_granted: bool,
}

impl SaltUse {
    /// For a salt whose uses are not known. It allows nothing.
    pub const UNKNOWN: Self = Self { last: Some([0; 16]), is_granted: true };

    /// Whether no content after this version has it.
    pub fn ends_with(self, version: &Version) -> bool {
        self.last.is_none_or(|last| last == *version)
    }

    /// Whether the version after this one may take it over.
    pub fn may_follow(self, version: &Version) -> bool {
        !self.is_granted && self.ends_with(version)
    }

    /// What two sides of a fork have done with it.
    pub(super) fn joined(self, other: Self) -> Self {
        match (self.last, other.last) {
            (Some(ours), Some(theirs)) if ours != theirs => Self::UNKNOWN,
            (ours, theirs) => Self { last: ours.or(theirs), is_granted: self.is_granted || other.is_granted },
        }
    }
}

/// What a drive's tree holds.
#[derive(Clone, Serialize, Deserialize)]
pub enum Row {
    /// An entry, or an earlier one.
    Entry(Rc<Entry>),
    /// Where the entry of a version is.
    Locator(Version, Key),
    /// The entry at this path has links.
    Linked(String),
    /// A salt of the drive's own that was taken over or granted.
    Salt(Salt, SaltUse),
    /// There is nothing at this key, whatever lies below.
    Gone(Key),
}

impl Row {
    /// What orders it.
    pub fn key(&self) -> Key {
        match self {
            Self::Entry(entry) => entry.key(),
            Self::Locator(version, _) => Key::of_version(version),
            Self::Linked(path) => Key::in_table(Key::LINKED, path),
            Self::Salt(salt, _) => Key::of_salt(salt),
            Self::Gone(key) => key.clone(),
        }
    }

    /// Its entry, if it is one.
    pub fn entry(&self) -> Option<&Rc<Entry>> {
        if let Self::Entry(entry) = self { Some(entry) } else { None }
    }

    pub(super) fn is_gone(&self) -> bool {
        matches!(self, Self::Gone(_))
    }
}
