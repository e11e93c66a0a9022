//! How values become bytes: postcard, with bounded lists and one valid encoding for each value.

use std::{fmt, marker::PhantomData, ops::Deref};

use serde::{
    Deserialize, Deserializer, Serialize,
    de::{self, DeserializeOwned},
};
use zeroize::Zeroizing;

use crate::{
    Result,
    error::{ensure, error},
};

/// Appends a value's postcard encoding.
pub fn append<T: Serialize + ?Sized>(bytes: Vec<u8>, value: &T) -> Vec<u8> {
    postcard::to_extend(value, bytes).expect("a Vec has room for any value of known length")
}

/// A value's postcard encoding.
pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    append(Vec::new(), value)
}

/// A format that outlives a release: three bytes of magic, a version byte, then the value.
pub trait Stored: Serialize + DeserializeOwned {
    /// What messages call it.
    const NAME: &'static str;
    /// Tells it from the other formats.
    const MAGIC: [u8; 3];
    /// The version that this release writes. A format that raises it must override `from_bytes` to read the older ones.
    const VERSION: u8 = 1;

    /// The one valid encoding.
    fn to_bytes(&self) -> Vec<u8> {
        append([&Self::MAGIC[..], &[Self::VERSION]].concat(), self)
    }

    /// Decodes, and refuses any encoding but the one that [`Stored::to_bytes`] gives.
    fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let body = strip_header(bytes, Self::NAME, Self::MAGIC, Self::VERSION)?;
        postcard::from_bytes(body)
            .ok()
            .filter(|value: &Self| *Zeroizing::new(value.to_bytes()) == bytes)
            .ok_or_else(|| error!(Invalid, "the {} is malformed", Self::NAME))
    }
}

/// What follows the magic and the version, if those are known.
pub fn strip_header<'a>(bytes: &'a [u8], name: &str, magic: [u8; 3], newest: u8) -> Result<&'a [u8]> {
    let Some((&version, body)) = bytes.strip_prefix(&magic).and_then(<[u8]>::split_first) else {
        return Err(error!(Invalid, "this is not a Safecloud {name}"));
    };
    check_version(name, version.into(), newest.into())?;
    Ok(body)
}

/// Refuses something written by a later release.
pub fn check_version(name: &str, version: u32, newest: u32) -> Result<()> {
    ensure!(
        version <= newest,
        Unsupported,
        "the {name} has format version {version}, and this release reads up to {newest}: upgrade Safecloud"
    );
    Ok(())
}

/// A list of at most `MAX` items. A longer one is refused before any of it is decoded.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct List<T, const MAX: usize>(Vec<T>);

impl<T, const MAX: usize> List<T, MAX> {
    /// Checks the count. `what` names the items for the message.
    pub fn new(items: Vec<T>, what: &str) -> Result<Self> {
        ensure!(items.len() <= MAX, Invalid, "{} {what} are too many: the limit is {MAX}", items.len());
        Ok(Self(items))
    }

    /// The items.
    pub fn into_vec(self) -> Vec<T> {
        self.0
    }
}

impl<T, const MAX: usize> Default for List<T, MAX> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<T, const MAX: usize> Deref for List<T, MAX> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

impl<'de, T: Deserialize<'de>, const MAX: usize> Deserialize<'de> for List<T, MAX> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_seq(ListVisitor { max: MAX, items: PhantomData }).map(Self)
    }
}

/// Decodes a list that only its format's size limits. `Vec` itself would reserve room for whatever count is claimed.
pub fn unreserved<'de, D: Deserializer<'de>, T: Deserialize<'de>>(deserializer: D) -> Result<Vec<T>, D::Error> {
    List::<T, { usize::MAX }>::deserialize(deserializer).map(List::into_vec)
}

struct ListVisitor<T> {
    max: usize,
    items: PhantomData<T>,
}

impl<'de, T: Deserialize<'de>> de::Visitor<'de> for ListVisitor<T> {
    type Value = Vec<T>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a bounded list")
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut sequence: A) -> Result<Vec<T>, A::Error> {
        // postcard gives no hint when the count exceeds the bytes that are left.
        if sequence.size_hint().is_none_or(|count| count > self.max) {
            return Err(de::Error::custom("too many items"));
        }
        let mut items = Vec::new();
        while let Some(item) = sequence.next_element()? {
            items.push(item);
        }
        Ok(items)
    }
}
