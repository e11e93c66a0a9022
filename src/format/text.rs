//! Bytes as text that people copy: a prefix, a version digit, then base32 with a checksum.
//!
//! Only letters and digits are used, so a double click selects all of it and punctuation that a
//! chat app adds cannot be mistaken for a part of it.

use base32ct::{Base32Unpadded, Encoding};
use crc::{CRC_32_ISO_HDLC, Crc};
use zeroize::Zeroizing;

use super::codec::check_version;
use crate::{
    Result,
    error::{ensure, error},
};

const VERSION: u32 = 1;
const CHECKSUM_LEN: usize = 4;
/// The CRC-32 of zlib. It only catches slips, and `generateRoot` can compute it without the wasm.
const CRC: Crc<u32> = Crc::<u32>::new(&CRC_32_ISO_HDLC);
/// Room for a grant of the largest size.
const MAX_TEXT_LEN: usize = 8 << 20;

/// RFC 4648 base32 in lower case, without padding, in constant time.
pub fn to_base32(bytes: &[u8]) -> String {
    Base32Unpadded::encode_string(bytes)
}

/// Refuses stray bits in the last character, so that any bytes have one spelling.
pub fn from_base32(text: &str) -> Option<Vec<u8>> {
    Base32Unpadded::decode_vec(text).ok().filter(|bytes| *Zeroizing::new(to_base32(bytes)) == text)
}

/// Two lower-case digits a byte.
pub fn to_hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

/// The same after `0x`, as the EVM's tools spell bytes.
pub fn to_0x(bytes: &[u8]) -> String {
    format!("0x{}", to_hex(bytes))
}

/// Reads hex in either case, with or without `0x`.
pub fn from_hex(text: &str) -> Option<Vec<u8>> {
    let (pairs, []) = text.strip_prefix("0x").unwrap_or(text).as_bytes().as_chunks() else { return None };
    let digit = |byte: u8| char::from(byte).to_digit(16).map(|value| value as u8);
    pairs.iter().map(|&[high, low]| Some(digit(high)? << 4 | digit(low)?)).collect()
}

/// One kind of text.
#[derive(Clone, Copy)]
pub struct TextForm {
    /// What it starts with.
    pub prefix: &'static str,
    name: &'static str,
}

/// An owner's root.
pub const ROOT: TextForm = TextForm { prefix: "scroot", name: "root" };
/// A grant, with its secrets.
pub const GRANT: TextForm = TextForm { prefix: "scgrant", name: "grant" };
/// The secret of a share link.
pub const LINK: TextForm = TextForm { prefix: "sclink", name: "link" };
/// The secret of a share link, sealed under a password.
pub const LOCK: TextForm = TextForm { prefix: "sclock", name: "link" };
/// A file's manifest and sealed description.
pub const HEAD: TextForm = TextForm { prefix: "schead", name: "file head" };
/// The id of an entry of a drive. It holds no secret.
pub const ENTRY: TextForm = TextForm { prefix: "scentry", name: "entry's id" };
/// A shared drive's id. It holds no secret.
pub const DRIVE: TextForm = TextForm { prefix: "scdrive", name: "drive's id" };
/// The secret of an invitation to a shared drive.
pub const INVITATION: TextForm = TextForm { prefix: "scinvite", name: "invitation" };
/// A root, sealed under a password or another root.
pub const LOCKED_ROOT: TextForm = TextForm { prefix: "scsafe", name: "locked root" };

impl TextForm {
    /// Spells the bytes out.
    pub fn encode(self, bytes: &[u8]) -> String {
        let checked = Zeroizing::new([bytes, &CRC.checksum(bytes).to_be_bytes()].concat());
        format!("{}{VERSION}{}", self.prefix, *Zeroizing::new(to_base32(&checked)))
    }

    /// Reads them back, ignoring case, white space and hyphens. No error quotes the text.
    pub fn decode(self, text: &str) -> Result<Zeroizing<Vec<u8>>> {
        let Self { prefix, name } = self;
        ensure!(
            text.len() <= MAX_TEXT_LEN,
            Invalid,
            "this is too long to be a {name}: it has {} bytes, and the limit is {MAX_TEXT_LEN}",
            text.len()
        );
        let kept = text.chars().filter(|&c| !c.is_whitespace() && !matches!(c, '-' | '\u{feff}'));
        let text = Zeroizing::new(kept.map(|c| c.to_ascii_lowercase()).collect::<String>());
        let Some(rest) = text.strip_prefix(prefix) else {
            return Err(error!(Invalid, "this is not a {name}: one starts with \"{prefix}{VERSION}\""));
        };
        let damaged = || error!(Invalid, "the {name} is incomplete or mistyped: copy all of it again");
        let version = rest.chars().next().and_then(|c| c.to_digit(10)).filter(|&v| v > 0);
        check_version(name, version.ok_or_else(damaged)?, VERSION)?;

        let mut bytes = Zeroizing::new(from_base32(&rest[1..]).ok_or_else(damaged)?);
        let length = bytes.len().checked_sub(CHECKSUM_LEN).ok_or_else(damaged)?;
        if bytes[length..] != CRC.checksum(&bytes[..length]).to_be_bytes() {
            return Err(damaged());
        }
        bytes.truncate(length);
        Ok(bytes)
    }
}
