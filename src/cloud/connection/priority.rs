//! Whose blocks go first when the line, or memory, is short.

/// A call that moves no more than this is a small one.
const SMALL_CALL: u64 = 32 << 10;
/// What a stream is taken to hold.
const UNKNOWN_SIZE: u64 = 16 << 20;

/// Lower goes first. The default is that of a small call.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Priority {
    class: u32,
    turn: u32,
}

impl Priority {
    /// What a reader asks for once it has its first bytes.
    pub const READ_AHEAD: Self = Self { class: 2, turn: 0 };

    /// The first chunks of a read of so many bytes, which somebody is waiting for.
    pub fn opening(size: u64) -> Self {
        Self { class: u32::from(size > SMALL_CALL), turn: 0 }
    }

    /// Stores go in turn, but for one that is several times smaller than another.
    pub fn store(size: Option<u64>, turn: u32) -> Self {
        let size = size.unwrap_or(UNKNOWN_SIZE);
        Self { class: if size > SMALL_CALL { size.ilog2() / 2 } else { 0 }, turn }
    }

    pub fn is_small(self) -> bool {
        self.class == 0
    }
}
