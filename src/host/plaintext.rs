//! Users' bytes. In wasm they stay in JavaScript's memory, where WebCrypto and the caller want them.

#[cfg(target_arch = "wasm32")]
pub use in_javascript::Plaintext;
#[cfg(not(target_arch = "wasm32"))]
pub use in_rust::Plaintext;

#[cfg(not(target_arch = "wasm32"))]
mod in_rust {
    use std::ops::Range;

    /// Bytes that nothing changes. Cloning and slicing share them.
    #[derive(Clone)]
    pub struct Plaintext(pub bytes::Bytes);

    impl Plaintext {
        /// Copies the bytes.
        pub fn copy_of(bytes: &[u8]) -> Self {
            Self(bytes.to_vec().into())
        }

        /// Copies the parts into one.
        pub fn join(parts: &[Self]) -> Self {
            Self(parts.iter().map(|part| &part.0[..]).collect::<Vec<_>>().concat().into())
        }

        /// The number of bytes.
        pub fn size(&self) -> usize {
            self.0.len()
        }

        /// A part of it.
        pub fn slice(&self, range: Range<usize>) -> Self {
            Self(self.0.slice(range))
        }

        /// Copies the bytes out.
        pub fn to_vec(&self) -> Vec<u8> {
            self.0.to_vec()
        }
    }
}

#[cfg(target_arch = "wasm32")]
mod in_javascript {
    use std::ops::Range;

    use js_sys::Uint8Array;

    /// Bytes that nothing changes. Cloning and slicing share them.
    #[derive(Clone)]
    pub struct Plaintext(pub Uint8Array);

    impl Plaintext {
        /// Copies the bytes.
        pub fn copy_of(bytes: &[u8]) -> Self {
            Self(bytes.into())
        }

        /// Copies the parts into one.
        pub fn join(parts: &[Self]) -> Self {
            let joined = Uint8Array::new_with_length(parts.iter().map(|part| part.0.length()).sum());
            let mut offset = 0;
            for part in parts {
                joined.set(&part.0, offset);
                offset += part.0.length();
            }
            Self(joined)
        }

        /// The number of bytes.
        pub fn size(&self) -> usize {
            self.0.length() as usize
        }

        /// A part of it.
        pub fn slice(&self, range: Range<usize>) -> Self {
            Self(self.0.subarray(range.start as u32, range.end as u32))
        }

        /// Copies the bytes out.
        pub fn to_vec(&self) -> Vec<u8> {
            self.0.to_vec()
        }
    }
}
