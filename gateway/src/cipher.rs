//! Authenticated encryption, for what a gateway leaves where others can read it.

use aws_lc_rs::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

/// A key for ChaCha20-Poly1305.
#[derive(Clone, Copy)]
pub(crate) struct Cipher(pub [u8; 32]);

impl Cipher {
    /// A random nonce, and then the ciphertext.
    pub fn encrypt(&self, mut text: Vec<u8>) -> Vec<u8> {
        let nonce = rand::random::<[u8; NONCE_LEN]>();
        let sealed = self.key().seal_in_place_append_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            &mut text,
        );
        sealed.expect("the text is far below the cipher's limit");
        [&nonce[..], &text].concat()
    }

    /// `None` unless this key made the bytes.
    pub fn decrypt(&self, bytes: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = bytes.split_first_chunk()?;
        let mut text = sealed.to_vec();
        let length = self
            .key()
            .open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::empty(), &mut text)
            .ok()?
            .len();
        text.truncate(length);
        Some(text)
    }

    fn key(&self) -> LessSafeKey {
        LessSafeKey::new(
            UnboundKey::new(&CHACHA20_POLY1305, &self.0).expect("the key has the right length"),
        )
    }
}
