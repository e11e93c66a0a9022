//! What the HTTP clients of a chain and of S3 share.

/// Has rustls use ring, which is here already. reqwest asks that this be said.
#[expect(
    deprecated,
    reason = "ring has no post-quantum key exchange, but the other provider is a second C library to build"
)]
pub fn choose_cryptography() {
    // It fails only if it has been said before.
    let _ = rustls::crypto::ring::default_provider().install_default();
}
