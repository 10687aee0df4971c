//! The little of the wire format that Restate's state machine does not give access to.
//!
//! A message has a header of eight bytes: its kind in two, flags in two, and the length of its body.

use bytes::{Buf, Bytes};

const OUTPUT: u16 = 0x0401;

/// The message that ends an invocation.
pub(super) const END: Bytes = Bytes::from_static(&[0, 3, 0, 0, 0, 0, 0, 0]);

/// Looks for an output among the messages of a stream, however that is cut into pieces.
#[derive(Default)]
pub(super) struct OutputFinder {
    header: Vec<u8>,
    /// What is still to come of the current body.
    body: usize,
    pub(super) has_found: bool,
}

impl OutputFinder {
    pub(super) fn feed(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            if self.body > 0 {
                let skipped = self.body.min(bytes.len());
                bytes.advance(skipped);
                self.body -= skipped;
                continue;
            }
            self.header.push(bytes.get_u8());
            if let [high, low, _, _, a, b, c, d] = self.header[..] {
                self.has_found |= u16::from_be_bytes([high, low]) == OUTPUT;
                self.body = u32::from_be_bytes([a, b, c, d]) as usize;
                self.header.clear();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_output_is_found_in_pieces_of_any_size_but_not_inside_a_body() {
        let output = [4, 1, 0, 0, 0, 0, 0, 0];
        let input = [&[4, 0, 0, 0, 0, 0, 0, 8], &output[..]].concat();
        for size in 1..=input.len() {
            let mut finder = OutputFinder::default();
            input.chunks(size).for_each(|piece| finder.feed(piece));
            assert!(!finder.has_found);
            output.chunks(size).for_each(|piece| finder.feed(piece));
            assert!(finder.has_found);
        }
    }
}
