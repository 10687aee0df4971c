//! Looking ahead in a journal, which Restate's state machine has no way to do.
//!
//! A message has a header of eight bytes: its kind in two, flags in two, and the length of its body. The
//! body is a protocol buffer.

use bytes::{Buf, Bytes, BytesMut};

const OUTPUT: u16 = 0x0401;
const CLEAR_STATE: u16 = 0x0404;

/// The message that ends an invocation.
pub(super) const END: Bytes = Bytes::from_static(&[0, 3, 0, 0, 0, 0, 0, 0]);

/// What a replay must know of its journal before it gets there.
#[derive(Default)]
pub(super) struct Preview {
    pub(super) has_output: bool,
    pub(super) cleared_keys: Vec<String>,
    /// The start of a message whose end is still to come.
    partial: BytesMut,
}

impl Preview {
    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.partial.extend_from_slice(bytes);
        while let Some(&[high, low, _, _, a, b, c, d]) = self.partial.first_chunk() {
            let length = u32::from_be_bytes([a, b, c, d]) as usize;
            let Some(body) = self.partial[8..].get(..length) else { return };
            match (u16::from_be_bytes([high, low]), body) {
                (OUTPUT, _) => self.has_output = true,
                // The tag of the first field, and its length, which for our keys takes one byte.
                (CLEAR_STATE, [0x0a, length, rest @ ..]) => {
                    let key = rest.get(..usize::from(*length)).unwrap_or_default();
                    self.cleared_keys.push(String::from_utf8_lossy(key).into_owned());
                }
                _ => {}
            }
            self.partial.advance(8 + length);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_found_in_pieces_of_any_size_but_not_inside_a_body() {
        let output = [4, 1, 0, 0, 0, 0, 0, 0];
        let clear = [4, 4, 0, 0, 0, 0, 0, 4, 0x0a, 2, b'o', b'k'];
        let before = [&[4, 0, 0, 0, 0, 0, 0, 8], &output[..], &clear].concat();
        for size in 1..=before.len() {
            let mut preview = Preview::default();
            before.chunks(size).for_each(|piece| preview.feed(piece));
            assert!(!preview.has_output && preview.cleared_keys == ["ok"]);
            output.chunks(size).for_each(|piece| preview.feed(piece));
            assert!(preview.has_output);
        }
    }
}
