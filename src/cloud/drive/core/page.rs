//! The pages of a checkpoint's tree.

use serde::{Deserialize, Serialize};

use super::entry::{Blob, FileRef, Key, Row};
use crate::format::{
    codec::{Stored, unreserved},
    manifest::Salt,
};

/// A page of the first format, which is a file. No other file has its salt, so its seal alone vouches for it.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct LegacyPage {
    /// Its file.
    pub file: FileRef,
    /// That file's salt.
    pub salt: Salt,
    /// The length of its plaintext.
    pub size: u32,
}

/// What it takes to read a page in one request.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum PageRef {
    /// In a segment.
    Blob(Blob),
    /// In a file of its own.
    Legacy(LegacyPage),
}

/// A page below a branch. It has the keys from its first until the next child's; the first child has all before, too.
#[derive(Clone, Serialize, Deserialize)]
pub struct Child {
    /// Its first key.
    pub first: Key,
    /// The page.
    pub page: PageRef,
    /// The rows in it, or below it.
    pub rows: u64,
    /// The highest place at which an entry there was touched.
    pub touched: u64,
}

/// One page of a B+ tree whose pages never change.
#[derive(Clone, Serialize, Deserialize)]
pub enum Page {
    /// In order of key.
    Leaf(#[serde(with = "rows_alone")] Vec<(Key, Row)>),
    /// Likewise.
    Branch(#[serde(deserialize_with = "unreserved")] Vec<Child>),
}

impl Default for Page {
    fn default() -> Self {
        Self::Leaf(Vec::new())
    }
}

impl Stored for Page {
    const NAME: &'static str = "drive's page";
    const MAGIC: [u8; 3] = *b"SLP";
}

/// A row's key follows from the row.
mod rows_alone {
    use serde::{Deserializer, Serializer, de::Error};

    use super::{Key, Row, unreserved};

    pub fn serialize<S: Serializer>(rows: &[(Key, Row)], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(rows.iter().map(|(_, row)| row))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<(Key, Row)>, D::Error> {
        let rows: Vec<_> = unreserved(deserializer)?.into_iter().map(|row: Row| (row.key(), row)).collect();
        if rows.is_sorted_by(|a, b| a.0 < b.0) { Ok(rows) } else { Err(D::Error::custom("rows out of order")) }
    }
}

/// A page that could not be read when its keys were next written. It lies below the tree until it is back, or given up.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Hole {
    pub from: Key,
    pub to: Key,
    pub page: PageRef,
}

impl Hole {
    pub fn covers(&self, key: &Key) -> bool {
        self.from <= *key && *key < self.to
    }
}

/// Each child with the bounds of its keys, given its branch's.
pub fn with_bounds<'a>(
    children: &'a [Child],
    from: &'a Key,
    to: &'a Key,
) -> impl Iterator<Item = (&'a Child, &'a Key, &'a Key)> {
    children.iter().enumerate().map(move |(index, child)| {
        (child, if index == 0 { from } else { &child.first }, children.get(index + 1).map_or(to, |next| &next.first))
    })
}
