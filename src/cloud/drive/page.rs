//! What a drive is made of, as `docs/format.md` specifies it. All of it is sealed.

use serde::{Deserialize, Serialize};

use crate::{
    Result,
    error::ensure,
    format::{
        Cid, UnixMillis,
        codec::{self, List, Stored},
        manifest::Salt,
        record::UploadId,
    },
    host::composed,
    keys::LinkSecret,
};

/// In bytes.
pub const MAX_PATH_LEN: usize = 1024;
/// In bytes of JSON.
pub const MAX_METADATA_LEN: usize = 4096;
/// For one entry.
pub const MAX_SHARES: usize = 32;
/// More than a page of the usual size can hold.
const MAX_ITEMS: usize = 4096;

/// One of a drive's own files, with what it takes to delete it.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct FileRef {
    /// Its id.
    pub file: Cid,
    /// The upload that made it.
    pub upload: UploadId,
}

/// Tells one `put` from every other.
pub type Version = [u8; 16];

/// A path, in the form that orders it and as it was given.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Path {
    /// Its composed form.
    pub key: String,
    /// How it was spelt, if otherwise.
    spelling: Option<String>,
}

impl Path {
    /// Checks a caller's path. It is only ever data: `/` and `..` mean nothing here.
    pub fn new(path: &str) -> Result<Self> {
        ensure!(
            (1..=MAX_PATH_LEN).contains(&path.len()),
            Invalid,
            "a path has 1 to {MAX_PATH_LEN} bytes, not {}",
            path.len()
        );
        let key = composed(path);
        Ok(Self { spelling: (key != path).then(|| path.to_owned()), key })
    }

    /// As it was given.
    pub fn text(&self) -> &str {
        self.spelling.as_ref().unwrap_or(&self.key)
    }

    /// What follows its last `/`.
    pub fn name(&self) -> &str {
        self.text().rsplit('/').next().unwrap_or_default()
    }
}

/// What a drive has at a path.
#[derive(Clone, Serialize, Deserialize)]
pub struct Entry {
    /// Where it is.
    pub path: Path,
    /// Which `put` made it.
    pub version: Version,
    /// The sequence number of the pointer that last changed it, or its links.
    pub changed: u64,
    /// Its file, which no other entry has.
    pub content: FileRef,
    /// The bytes in its content tracks.
    pub size: u64,
    /// Its media type, or nothing.
    pub media_type: String,
    /// When its content was last modified, in milliseconds since 1970.
    #[serde(with = "twos_complement")]
    pub modified: i64,
    /// The app's own JSON, or nothing.
    pub metadata: String,
    /// The links that were made from it.
    pub shares: List<Share, MAX_SHARES>,
}

impl Entry {
    /// Every file that it needs. One may come several times.
    pub fn files(&self) -> impl Iterator<Item = FileRef> {
        self.shares.iter().map(|share| share.content).chain([self.content])
    }
}

/// The first release stored an unsigned time, so a signed one keeps that encoding.
mod twos_complement {
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(time: &i64, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_u64(time.cast_unsigned())
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<i64, D::Error> {
        u64::deserialize(deserializer).map(u64::cast_signed)
    }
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
    pub expires: Option<UnixMillis>,
}

impl Share {
    /// Whether it has yet to expire.
    pub fn is_live(&self, now: UnixMillis) -> bool {
        self.expires.is_none_or(|expires| now < expires)
    }
}

/// What it takes to read a page in one request. No other file has its salt, so its seal alone vouches for it.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct PageRef {
    pub(super) file_ref: FileRef,
    pub(super) salt: Salt,
    pub(super) size: u32,
    /// The highest sequence number in it, or below it.
    pub(super) changed: u64,
}

/// A page below a branch. It has the keys from its first until the next child's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Child {
    pub(super) first: String,
    pub(super) page: PageRef,
    pub(super) has_shares: bool,
}

/// A path, and the sequence number of the pointer that removed it.
pub type Removal = (Path, u64);

/// One page of a drive. The tree is a B+ tree whose pages never change.
#[derive(Clone, Serialize, Deserialize)]
pub enum TreePage {
    /// Entries, in order of key.
    Leaf(List<Entry, MAX_ITEMS>),
    /// Pages of one depth, in order of key.
    Branch(List<Child, MAX_ITEMS>),
    /// Outside the tree: earlier removals, oldest first.
    Removals(List<Removal, MAX_ITEMS>),
}

impl Stored for TreePage {
    const NAME: &'static str = "drive's page";
    const MAGIC: [u8; 3] = *b"SDP";
}

/// What a pointer seals.
#[derive(Clone, Serialize, Deserialize)]
pub struct State {
    /// The top of the tree, so that a small drive has no pages at all.
    pub(super) top: TreePage,
    /// The latest removals, and pages of earlier ones; both oldest first.
    pub(super) removals: List<Removal, MAX_ITEMS>,
    pub(super) earlier_removals: List<PageRef, MAX_ITEMS>,
    /// Every removal after this sequence number is among those.
    pub(super) remembered_after: u64,
    /// Until when all of its files are paid for, or 0.
    pub(super) paid_until: UnixMillis,
}

impl Default for State {
    fn default() -> Self {
        let (removals, earlier_removals) = Default::default();
        Self { top: TreePage::Leaf(List::default()), removals, earlier_removals, remembered_after: 0, paid_until: 0 }
    }
}

impl Stored for State {
    const NAME: &'static str = "drive";
    const MAGIC: [u8; 3] = *b"SDS";
}

/// The bytes that a value takes in a page.
pub fn size_of(value: &impl Serialize) -> usize {
    codec::encode(value).len()
}
