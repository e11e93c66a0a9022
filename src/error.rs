//! The one error type: a code that programs match on, and a message for people.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A result whose failure is an [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What kind of failure it was. The order is part of the wire format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Code {
    /// The caller's input is malformed or past a limit.
    Invalid,
    /// No such file, track, link or upload.
    NotFound,
    /// The caller has no right to this.
    Denied,
    /// A grant or an upload pass has run out.
    Expired,
    /// A grant was revoked.
    Revoked,
    /// Bytes failed verification.
    Corrupt,
    /// No Drop can take or serve a block now.
    Unavailable,
    /// The Jet cannot be reached.
    Offline,
    /// There is no room.
    Quota,
    /// Payment is needed.
    Payment,
    /// This release or this runtime cannot do it.
    Unsupported,
    /// The caller gave up.
    Aborted,
    /// A drive's entry is not in the state that the call asked for. It is never sent.
    Conflict,
}

impl Code {
    /// The code as the JavaScript API spells it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Invalid => "invalid",
            Self::NotFound => "not-found",
            Self::Denied => "denied",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
            Self::Corrupt => "corrupt",
            Self::Unavailable => "unavailable",
            Self::Offline => "offline",
            Self::Quota => "quota",
            Self::Payment => "payment",
            Self::Unsupported => "unsupported",
            Self::Aborted => "aborted",
            Self::Conflict => "conflict",
        }
    }
}

/// A failure. Messages never hold a secret, so they are safe to log and to send.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Error {
    /// The kind of failure.
    pub code: Code,
    /// The cause, and the way out.
    pub message: String,
}

impl Error {
    /// Makes an error.
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// Out of line, or the wasm would hold a copy of `format!` for each of hundreds of messages.
    #[cold]
    #[inline(never)]
    pub(crate) fn formatted(code: Code, message: fmt::Arguments<'_>) -> Self {
        Self { code, message: fmt::format(message) }
    }

    /// The same failure, with the place where it happened in front of its message.
    pub fn at(self, place: impl fmt::Display) -> Self {
        Self::formatted(self.code, format_args!("{place}: {}", self.message))
    }

    /// Blames malformed bytes on whoever stored or sent them, rather than on the caller.
    pub fn from_peer(self) -> Self {
        match self.code {
            Code::Invalid => Self { code: Code::Corrupt, ..self },
            _ => self,
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// A caller's path or name in a message: in quotes, on one line, and cut if it is long.
pub(crate) struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (shown, rest) = self.0.split_at(self.0.floor_char_boundary(256));
        let shown: String = shown.chars().map(|c| if c.is_control() { '\u{fffd}' } else { c }).collect();
        write!(f, "\"{shown}{}\"", if rest.is_empty() { "" } else { "…" })
    }
}

/// Makes an [`Error`] from the name of a [`Code`] and a format string.
macro_rules! error {
    ($code:ident, $($message:tt)+) => {{
        // A statement of its own, so that the arguments, which are not `Send`, outlive no `await`.
        let error = $crate::Error::formatted($crate::Code::$code, format_args!($($message)+));
        error
    }};
}

/// Returns an [`Error`] unless the condition holds.
macro_rules! ensure {
    ($condition:expr, $($error:tt)+) => {
        if !$condition {
            return Err($crate::error::error!($($error)+));
        }
    };
}

pub(crate) use {ensure, error};
