//! Hashing an id that is one word.

use std::hash::Hasher;

/// Ids are counters and addresses that nobody outside chooses, so one multiplication is enough.
#[derive(Default)]
pub(crate) struct WordHasher(u64);

impl Hasher for WordHasher {
    fn write(&mut self, bytes: &[u8]) {
        bytes.iter().for_each(|byte| self.0 = self.0.rotate_left(8) ^ u64::from(*byte));
    }

    #[inline]
    fn write_u64(&mut self, word: u64) {
        self.0 ^= word;
    }

    #[inline]
    fn finish(&self) -> u64 {
        // A table looks at the low bits, and the high bits of a product are the well-mixed ones.
        self.0.wrapping_mul(0x9e37_79b9_7f4a_7c15).rotate_left(26)
    }
}

/// The word inside an opaque id.
#[cfg(feature = "tokio")]
pub(crate) fn word_of(id: impl std::hash::Hash) -> u64 {
    let mut hasher = WordHasher::default();
    id.hash(&mut hasher);
    hasher.0
}
